# Recover a 1D medium from the densities of three pulses, with 1% noise.
domain: {bounds: [[-1, 1]], cells: [50], boundary: periodic}
time: {final: 0.6, step: 0.01}
medium: {sigma: 2}   # the starting guess
truth:   # the medium that the data are simulated from
  sigma: 2 + 3*exp(-(x - 0.3)^2/0.05) - 1.2*exp(-(x + 0.45)^2/0.05)
  noise: 0.01   # Gaussian, relative to each value
objective: {kind: density, target: simulated}   # for your own data: target: {file: data.csv}
experiments:   # they share the medium and the objective above; each pulse wraps around the box
  - initial: exp(-16*min(abs(x + 0.67), 2 - abs(x + 0.67))^2)
  - initial: exp(-16*x^2)
  - initial: exp(-16*min(abs(x - 0.67), 2 - abs(x - 0.67))^2)
solver:
  particles: 1e5   # the largest sample of an iteration, for each experiment
  fvm: {order: 5}   # used with --method fvm
optimize:
  unknowns: [sigma]
  bounds: [0, 10]
  iterations: 100
