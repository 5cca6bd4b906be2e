"""Finding the medium: the inverse problem, and the optimizers."""
