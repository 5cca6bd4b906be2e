"""Random, ordinary scenarios, whose Jacobians are held against independent answers."""
