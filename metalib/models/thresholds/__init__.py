"""One test at several thresholds."""
