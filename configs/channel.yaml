# One channel of optical tomography: a beam and a small detector, 30 mm apart on a slab of tissue.
# Try: rtegrad jacobian channel
units: {length: mm, time: ns}
domain:
  bounds: [[0, 80], [0, 60], [0, 30]]
  cells: [40, 30, 15]
  boundary: vacuum
time: steady                # or {frequencies: [0, 0.1]}, or {final: 4} with gates
medium:
  sigma: 10
  absorption: 0.01
  anisotropy: 0.9
  index: 1.37
sources:
  - {kind: beam, position: [25, 30, 0], direction: [0, 0, 1]}
objective:
  kind: detectors
  detectors:
    - {position: [55, 30, 0], radius: 1}
solver:
  method: reciprocal
  particles: 3e5            # for the source, and as many for the detector
