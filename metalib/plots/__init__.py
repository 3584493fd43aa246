"""A table or a result goes in, a matplotlib figure comes out."""
