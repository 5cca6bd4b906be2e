"""What the PyTorch and JAX wrappers share. It needs neither."""
