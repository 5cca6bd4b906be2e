# Recover a 2D medium from the densities of four pulses, with 1% noise.
domain: {bounds: [[-1, 1], [-1, 1]], cells: [40, 40], boundary: periodic}
time: {final: 0.5, step: 0.01}
medium: {sigma: 2}   # the starting guess
truth:   # the medium that the data are simulated from
  sigma: 2 + 3*exp(-((x - 0.3)^2 + (y + 0.2)^2)/0.08) - 1.5*exp(-((x + 0.4)^2 + (y - 0.4)^2)/0.08)
  noise: 0.01   # Gaussian, relative to each value
experiments:   # pulses at (+-0.5, +-0.5), wrapped around the box
  - initial: 4/pi * exp(-4*(min(abs(x - 0.5), 2 - abs(x - 0.5))^2 + min(abs(y - 0.5), 2 - abs(y - 0.5))^2))
    objective: {kind: density, target: simulated}   # for your own data: target: {file: data.csv}
  - initial: 4/pi * exp(-4*(min(abs(x - 0.5), 2 - abs(x - 0.5))^2 + min(abs(y + 0.5), 2 - abs(y + 0.5))^2))
    objective: {kind: density, target: simulated}
  - initial: 4/pi * exp(-4*(min(abs(x + 0.5), 2 - abs(x + 0.5))^2 + min(abs(y - 0.5), 2 - abs(y - 0.5))^2))
    objective: {kind: density, target: simulated}
  - initial: 4/pi * exp(-4*(min(abs(x + 0.5), 2 - abs(x + 0.5))^2 + min(abs(y + 0.5), 2 - abs(y + 0.5))^2))
    objective: {kind: density, target: simulated}
solver:
  method: coupled
  particles: 1e5   # the largest sample of an iteration, for each experiment
  fvm: {order: 5}   # used with --method fvm
optimize:
  unknowns: [sigma]
  goal: minimize
  bounds: [0, 10]
  iterations: 120
  regularization: {kind: h1, weight: 0}
