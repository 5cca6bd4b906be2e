# The 2D inverse problem's counterpart in three dimensions.
domain: {bounds: [[-1, 1], [-1, 1], [-1, 1]], cells: [32, 32, 32], boundary: periodic}
time: {final: 0.5, step: 0.01}
medium: {sigma: 2}
initial: (4/pi)^1.5 * exp(-4*(x^2 + y^2 + z^2))
objective:
  kind: density
  target: (5/pi)^1.5 * exp(-5*((x - 0.3)^2 + (y + 0.3)^2 + z^2))
solver:
  particles: 1e7
  fvm: {order: 5}   # used with --method fvm
