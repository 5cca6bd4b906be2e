# Shows the stepped solver's first-order error, with convergence --dt 0.1..0.0125.
# Both the start and the weight depend on the direction. With an isotropic start the density's
# error is of second order, and is lost in the noise.
domain: {bounds: [[-2, 2]], cells: [40], boundary: periodic}
time: {final: 0.5, step: 0.01}
medium: {sigma: 2}
initial: (1 + vx)^2 * exp(-16*x^2)
objective:
  kind: linear
  weight: (1 + vx) * x
solver: {method: pdto, particles: 2e7}
