"""Notebooks into reports. Notebooks write through `page`; `build` runs and renders them."""
