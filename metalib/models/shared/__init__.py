"""What the models of several subjects have in common."""
