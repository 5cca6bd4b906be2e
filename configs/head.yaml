# The top of a layered head, made of formulas, with two sources and four detectors on the scalp.
# The coefficients are those of MCX's colin27 example. For a real head, delete `domain` and write
# labels: {file: head.nii.gz}.
units: {length: mm, time: ns}
domain: {bounds: [[-60, 60], [-60, 60], [40, 82]], cells: [60, 60, 21], boundary: vacuum}
time: {frequencies: [0, 0.1]}   # steady light, and 100 MHz
medium:
  labels: >-   # shells around the origin; label 0 is the air
    (x^2 + y^2 + z^2 < 80^2) + (x^2 + y^2 + z^2 < 75^2) + (x^2 + y^2 + z^2 < 68^2)
    + (x^2 + y^2 + z^2 < 66^2) + (x^2 + y^2 + z^2 < 62^2)
  surface: smooth   # light meets the curved scalp, and not the cells' faces
  index: 1.37   # for every tissue that gives none
  tissues:   # coefficients are per millimetre
    1: {name: scalp, sigma: 7.8, absorption: 0.019, anisotropy: 0.89}
    2: {name: skull, sigma: 7.8, absorption: 0.019, anisotropy: 0.89}
    3: {name: spinal fluid, sigma: 0.009, absorption: 0.0004, anisotropy: 0.89}
    4: {name: grey matter, sigma: 9, absorption: 0.02, anisotropy: 0.89}
    5: {name: white matter, sigma: 40.9, absorption: 0.08, anisotropy: 0.84}
sources:   # with no direction, a beam starts at the nearest point of the surface and aims inward
  - {kind: beam, position: [-7, 1, 79.7]}
  - {kind: beam, position: [7, 1, 79.7]}
objective:
  kind: detectors
  detectors:
    - {position: [-19, 1, 77.7], radius: 3}
    - {position: [-1, 11, 79.5], radius: 3}
    - {position: [1, -15, 78.6], radius: 3}
    - {position: [19, 1, 77.7], radius: 3}
solver: {particles: 5e5}
