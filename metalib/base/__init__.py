"""What every other package uses. Nothing here is slow to import."""
