"""Functions of position and direction: their bounds, their features and their averages."""
