# The unstable batch reactor of "Data-Driven Resilient Predictive Control under
# Denial-of-Service", with most packets jammed and some outages longer than the plan.
format: 4
seed: 0
period: 0.1
steps: 200

plant:
  kind: linear
  time: continuous
  A:
    - [1.38, -0.2077, 6.715, -5.676]
    - [-0.5814, -4.29, 0, 0.675]
    - [1.067, 4.273, -6.654, 5.893]
    - [0.048, 4.273, 1.343, -2.104]
  B: [[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]]
  C: [[1, 0, 1, -1], [0, 1, 0, 0]]
  x0: [1, 1, 1, 1]
  process_noise: 1e-3

attack:
  kind: random
  start: 5
  kappa_f: 1
  nu_f: 10
  kappa_d: 3.5
  nu_d: 1.3
  network_noise: 1e-3

data:
  samples: 100
  signal: uniform
  amplitude: 1

controller:
  horizon: 10
  lag: 2
  order: 4
  noise_bound: 1e-3
  input_weight: 1e-4
  output_weight: 3
  terminal: equality
  offset_free: false
  # The method as published: lambda_g: 0.1, lambda_h: 100, filter: false.
  lambda_g: auto
  lambda_h: auto
