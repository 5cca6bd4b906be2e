"""The kernels of `reciprocal`: steered paths, the moments of their radiance, and products."""
