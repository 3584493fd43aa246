"""The ledger, and a folder for each paper. Nothing else in metalib reads data/published."""
