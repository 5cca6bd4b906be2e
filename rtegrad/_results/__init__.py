"""Results, and the folders and checkpoints that store them."""
