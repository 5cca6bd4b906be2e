# Fit the coefficients of two layers to time-resolved curves, as an instrument would count them.
# The counts are simulated here. For your own, delete `truth` and write target: {file: counts.csv},
# with rows of detector, gate, value. Try: rtegrad optimize two_layer_fit
# Expect a warning that the deep layer's scattering is poorly known: such curves hardly show it.
units: {length: mm, time: ns}
domain: {bounds: [[-50, 50], [-50, 50], [0, 42]], cells: [25, 25, 14], boundary: vacuum}
time: {final: 2}
medium:   # the starting guess
  labels: 1 + (z > 6)
  g: 0.8
  n: 1.4
  tissues:
    1: {name: top, musp: 0.8, mua: 0.015}
    2: {name: bottom, musp: 0.8, mua: 0.015}
truth:
  tissues:
    1: {musp: 1.2, mua: 0.008}
    2: {musp: 0.7, mua: 0.02}
  particles: 3e6
initial: {kind: beam, position: [0, 0, 0], mass: 1e7}   # the photons that are sent in
objective:
  kind: detectors
  detectors:   # on flat layers, a ring reads what a small detector would, with far less noise
    - {position: [0, 0, 0], inner_radius: 7, radius: 9}
    - {position: [0, 0, 0], inner_radius: 14, radius: 17}
    - {position: [0, 0, 0], inner_radius: 22, radius: 26}
  gates: 40
  target: simulated
  response: [[0.1, 0], [0.17, 0.6], [0.2, 1], [0.26, 0.4], [0.45, 0]]   # or {file: response.csv}
  gain: free        # each channel's sensitivity is unknown, so only the curves' shapes count
  misfit: poisson
solver: {particles: 4e5}
optimize:
  unknowns: [sigma, absorption]
  per: tissue
