"""A table goes in, a labelled and frozen result comes out. Nothing here draws, prints or reads."""
