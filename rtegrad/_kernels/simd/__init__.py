"""Eight numbers at once: the vector type, random streams and elementary functions."""
