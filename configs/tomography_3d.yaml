# Find an absorbing ball in a slab of tissue, from 16 beams on one face and 16 detectors on the other.
# The data are from a diffusion solver that shares nothing with rtegrad. Each source and detector has
# an unknown gain, and each reading 1% of noise. The ball has a radius of 6 mm, lies at (38, 24, 14),
# and absorbs 0.03 per mm. Try: rtegrad optimize tomography_3d
units: {length: mm, time: ns}
domain: {bounds: [[0, 60], [0, 60], [0, 30]], cells: [30, 30, 15], boundary: vacuum}
time: steady
medium: {sigma: 10, absorption: 0.01, anisotropy: 0.9, index: 1.37}   # the slab without the ball
sources:
  - {kind: beam, position: [12, 12, 0]}
  - {kind: beam, position: [12, 24, 0]}
  - {kind: beam, position: [12, 36, 0]}
  - {kind: beam, position: [12, 48, 0]}
  - {kind: beam, position: [24, 12, 0]}
  - {kind: beam, position: [24, 24, 0]}
  - {kind: beam, position: [24, 36, 0]}
  - {kind: beam, position: [24, 48, 0]}
  - {kind: beam, position: [36, 12, 0]}
  - {kind: beam, position: [36, 24, 0]}
  - {kind: beam, position: [36, 36, 0]}
  - {kind: beam, position: [36, 48, 0]}
  - {kind: beam, position: [48, 12, 0]}
  - {kind: beam, position: [48, 24, 0]}
  - {kind: beam, position: [48, 36, 0]}
  - {kind: beam, position: [48, 48, 0]}
objective:
  kind: detectors
  detectors:
    - {position: [12, 12, 30], radius: 1}
    - {position: [12, 24, 30], radius: 1}
    - {position: [12, 36, 30], radius: 1}
    - {position: [12, 48, 30], radius: 1}
    - {position: [24, 12, 30], radius: 1}
    - {position: [24, 24, 30], radius: 1}
    - {position: [24, 36, 30], radius: 1}
    - {position: [24, 48, 30], radius: 1}
    - {position: [36, 12, 30], radius: 1}
    - {position: [36, 24, 30], radius: 1}
    - {position: [36, 36, 30], radius: 1}
    - {position: [36, 48, 30], radius: 1}
    - {position: [48, 12, 30], radius: 1}
    - {position: [48, 24, 30], radius: 1}
    - {position: [48, 36, 30], radius: 1}
    - {position: [48, 48, 30], radius: 1}
  target: {file: slab_one_ball_measured.csv}     # rows of source, detector, value
  baseline: {file: slab_one_ball_baseline.csv}   # the same without the ball, so the gains cancel
  misfit: log
  scale: 0.01   # the relative noise
solver:
  method: reciprocal
  particles: 1e4   # for each source and each detector, in each iteration
optimize:
  unknowns: [absorption]
  smoothing: 4   # mm: the width of the features to expect
