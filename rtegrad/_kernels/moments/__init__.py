"""The kernels of `reciprocal`: the moments of the radiance, and their products."""
