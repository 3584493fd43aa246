"""Results as text: the numbers, tables and sentences that the notebooks show."""
