"""One test's sensitivity and specificity."""
