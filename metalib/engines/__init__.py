"""Numerics on plain arrays. Every routine takes a leading axis of data sets."""
