name: stored
domain:
  bounds: [[-1.0, 1.0]]
  cells: [6]
  boundary: periodic
time:
  final: 0.5
  step: 0.05
medium:
  sigma: {file: medium_sigma.npy}
  absorption: 0.1
  anisotropy: 0.0
  speed: 1.0
initial: exp(-4*x^2)
objective:
  kind: density
  target: 0.2
solver:
  method: coupled
  particles: 4000
  runs: 1
  seed: 0
  tolerance: null
  max_seconds: null
  fvm:
    order: 1
    refine: 1
    velocities: 32
optimize:
  unknowns: [sigma]
  goal: minimize
  bounds: [0.0, .inf]
  iterations: 100
  smoothing: 0.16666666666666666
  regularization:
    kind: h1
    weight: 0.0
