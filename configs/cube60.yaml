# MCX's cube60 benchmark, for simulate: a pencil beam into a 60 mm cube.
# Lengths are in millimetres and times in nanoseconds. About 17.5% of the light is absorbed.
domain: {bounds: [[0, 60], [0, 60], [0, 60]], cells: [60, 60, 60], boundary: vacuum}
time: {final: 5, step: 0.0005}
medium: {sigma: 1, absorption: 0.005, anisotropy: 0.01, speed: 218.83}
initial: {kind: beam, position: [29, 29, 0], direction: [0, 0, 1]}
objective:   # a detector 10 mm from the beam, for run
  kind: detectors
  detectors: [{position: [29, 19, 0], radius: 2}]
  gates: 25
solver: {particles: 1e6}
