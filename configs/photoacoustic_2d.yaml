# Recover the absorption of two vessels from the absorbed energy, as photoacoustic imaging does.
# Sound shows the energy, which is the absorption times a fluence that the vessels themselves dim.
# For your own data, delete `truth` and give each beam its image. Try: rtegrad optimize photoacoustic_2d
units: {length: mm, time: ns}
domain: {bounds: [[0, 8], [0, 8]], cells: [32, 32], boundary: vacuum}
time: steady
medium: {musp: 1, g: 0.6, n: 1.33, mua: 0.02}   # the starting guess
truth:
  mua: 0.02 + 0.2*((x - 2.6)^2 + (y - 3)^2 < 1) + 0.1*((x - 5.4)^2 + (y - 5.2)^2 < 1.2^2)
  noise: 0.02
  particles: 1e6
sources:   # wide beams, from two sides in turn
  - {kind: beam, position: [4, 0], width: 7}
  - {kind: beam, position: [4, 8], width: 7}
objective: {kind: absorbed, target: simulated}
solver: {particles: 2e4}
optimize:
  unknowns: [absorption]
  bounds: [0, 1]
  smoothing: 0   # the data show each cell
  iterations: 60
