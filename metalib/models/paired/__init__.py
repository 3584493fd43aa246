"""Several tests that were given to the same people."""
