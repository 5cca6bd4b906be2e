# Find an absorbing inclusion in a tissue-like sample, from light measured at its surface.
# Lengths are in millimetres and times in nanoseconds.
domain: {bounds: [[-10, 10], [-10, 10]], cells: [20, 20], boundary: vacuum}
time: {final: 1, step: 0.0001}
medium:
  sigma: 10   # with g = 0.9, sigma (1 - g) is 1 per mm
  anisotropy: 0.9
  absorption: 0.01   # the starting guess
  speed: 214   # a refractive index of 1.4
truth:   # a disc of radius 3.5 around (3, -2) absorbs four times as much
  absorption: 0.01 + 0.03*((x - 3)^2 + (y + 2)^2 < 3.5^2)
  noise: 0.01
  particles: 2e6
objective:   # every beam is read by the same detectors
  kind: detectors
  detectors:
    - {position: [-10, -6.5], radius: 3.25}
    - {position: [-10, 0], radius: 3.25}
    - {position: [-10, 6.5], radius: 3.25}
    - {position: [-6.5, 10], radius: 3.25}
    - {position: [0, 10], radius: 3.25}
    - {position: [6.5, 10], radius: 3.25}
    - {position: [10, 6.5], radius: 3.25}
    - {position: [10, 0], radius: 3.25}
    - {position: [10, -6.5], radius: 3.25}
    - {position: [6.5, -10], radius: 3.25}
    - {position: [0, -10], radius: 3.25}
    - {position: [-6.5, -10], radius: 3.25}
  gates: [0, 0.35, 1]   # early and late light
  target: simulated
  scale: target   # relative differences, since the readings span decades
experiments:
  - initial: {kind: beam, position: [-10, -3.3], direction: [1, 0], width: 1}
  - initial: {kind: beam, position: [-10, 3.3], direction: [1, 0], width: 1}
  - initial: {kind: beam, position: [-3.3, 10], direction: [0, -1], width: 1}
  - initial: {kind: beam, position: [3.3, 10], direction: [0, -1], width: 1}
  - initial: {kind: beam, position: [10, 3.3], direction: [-1, 0], width: 1}
  - initial: {kind: beam, position: [10, -3.3], direction: [-1, 0], width: 1}
  - initial: {kind: beam, position: [3.3, -10], direction: [0, 1], width: 1}
  - initial: {kind: beam, position: [-3.3, -10], direction: [0, 1], width: 1}
solver:
  particles: 1.2e4   # for each optode's share of a Jacobian; the readings get up to 16 times as many
optimize:
  unknowns: [absorption]
  bounds: [0.005, 0.1]
  smoothing: 2   # mm: the width of the features to expect
