"""Finding the medium."""
