# A Gaussian beam of steady red light on layered skin, read by rings around it.
# The coefficients are round, plausible values for near 633 nm, and no one's measurements.
units: {length: mm, time: ns}
domain: {bounds: [[-4, 4], [-4, 4], [0, 4]], cells: [40, 40, 80], boundary: vacuum}
time: steady   # or {frequencies: [0, 0.5]}, in GHz
medium:
  labels: 1 + (z > 0.1) + (z > 1.5) + (z > 1.7)   # a whole number at each cell's centre
  tissues:   # coefficients are per millimetre
    1: {name: epidermis, sigma: 20, absorption: 0.3, anisotropy: 0.8, index: 1.45}
    2: {name: dermis, sigma: 12, absorption: 0.02, anisotropy: 0.8, index: 1.4}
    3: {name: blood plexus, sigma: 15, absorption: 0.08, anisotropy: 0.85, index: 1.39}
    4: {name: fat, sigma: 6, absorption: 0.01, anisotropy: 0.8, index: 1.44}
initial: {kind: beam, position: [0, 0, 0], profile: gaussian, width: 0.5}   # it aims inward
objective:
  kind: detectors   # with no target, J is the sum of the readings
  detectors:
    - {position: [0, 0, 0], inner_radius: 0.5, radius: 1}
    - {position: [0, 0, 0], inner_radius: 1.5, radius: 2}
    - {position: [0, 0, 0], inner_radius: 2.5, radius: 3}
solver: {particles: 5e5}
