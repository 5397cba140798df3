# The linearised four-tank process of Berberich, Köhler, Müller and Allgöwer, "Data-Driven Model
# Predictive Control With Stability and Robustness Guarantees", steered to a setpoint.
format: 4
seed: 0
period: 0.1
steps: 300

plant:
  kind: linear
  time: discrete
  A:
    - [0.921, 0, 0.041, 0]
    - [0, 0.918, 0, 0.033]
    - [0, 0, 0.924, 0]
    - [0, 0, 0, 0.937]
  B: [[0.017, 0.001], [0.001, 0.023], [0, 0.061], [0.072, 0]]
  C: [[1, 0, 0, 0], [0, 1, 0, 0]]
  process_noise: 2e-4

attack:
  kind: random
  start: 10
  kappa_f: 1
  nu_f: 20
  kappa_d: 10
  nu_d: 1.4
  network_noise: 2e-3

data:
  samples: 400
  signal: uniform
  amplitude: 1
  measurement_noise: 2e-3

controller:
  horizon: 30
  lag: 4
  order: 4
  noise_bound: 2e-3
  input_weight: 1e-4
  output_weight: 3
  setpoint: [0.65, 0.77]
  terminal: equality
  offset_free: true
  u_min: -4
  u_max: 4
