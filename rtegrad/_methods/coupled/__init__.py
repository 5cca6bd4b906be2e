"""`coupled`: unbiased gradients in continuous time."""
