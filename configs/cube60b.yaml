# MCX's cube60b benchmark, for simulate --fluence: a 60 mm cube that reflects at its faces.
# About 27.2% of the light that enters is absorbed.
units: {length: mm, time: ns}
domain: {bounds: [[0, 60], [0, 60], [0, 60]], cells: [60, 60, 60], boundary: vacuum}
time: {final: 5}
medium: {sigma: 1, absorption: 0.005, anisotropy: 0.01, index: 1.37}
initial: {kind: beam, position: [29, 29, 0], direction: [0, 0, 1]}
objective:   # a detector 10 mm from the beam
  kind: detectors
  detectors: [{position: [29, 19, 0], radius: 2}]
  gates: 25
solver: {particles: 1e6}
