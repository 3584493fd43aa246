"""One proportion from each study."""
