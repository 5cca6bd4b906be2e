# Design a medium that steers a pulse of light into a disc.
domain: {bounds: [[-1, 1], [-1, 1]], cells: [40, 40], boundary: vacuum}
time: {final: 1.2, step: 0.01}
medium: {sigma: 2}   # the starting design
initial: exp(-20*((x + 0.3)^2 + y^2))
objective:
  kind: linear   # the light, at the final time, in a disc of radius 0.25 around (0.4, 0)
  weight: (1 - tanh((sqrt((x - 0.4)^2 + y^2) - 0.25) / 0.05)) / 2
solver:
  particles: 2e5
  fvm: {order: 5}   # used with --method fvm
optimize:
  unknowns: [sigma]
  goal: maximize
  bounds: [0, 10]
  iterations: 80
