"""Monte Carlo gradients for problems constrained by radiative transport."""
