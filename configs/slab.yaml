# A beam through a scattering slab: its reflection and its transmission.
# Van de Hulst, "Multiple Light Scattering" (1980), table 35, gives 0.09739 and 0.66096.
domain: {bounds: [[0, 2]], cells: [40], boundary: vacuum}
time: {final: 100, step: 0.01}   # long enough for all light to leave
medium: {sigma: 0.9, absorption: 0.1, anisotropy: 0.75}
initial: {kind: beam, position: [0], direction: [1]}   # in 1D the direction is a cosine
objective:
  kind: detectors   # with no target, J is the sum of the readings
  detectors:
    - {position: [0], radius: 0.01}   # reflected
    - {position: [2], radius: 0.01}   # transmitted
solver: {particles: 2e6}
