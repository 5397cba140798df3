# A nonlinear pendulum on a cart, held upright. Each record of the experiment starts upright, with
# the cart rolling somewhere on the track, and ends before the pole leans far enough for the
# nonlinearity to matter.
format: 4
seed: 0
period: 0.05
steps: 300

plant:
  kind: pendulum
  inputs: [force]
  outputs: [position, angle]
  x0: [0, 0.05, 0, 0]
  process_noise: 2e-5
  diverged_above: 4

attack:
  kind: random
  start: 20
  kappa_f: 1
  nu_f: 12
  kappa_d: 4.5
  nu_d: 2
  network_noise: 1e-4

data:
  samples: 30
  records: 60
  signal: uniform
  amplitude: 0.3
  start_spread: [3, 0, 1, 0]
  output_bound: [8, 0.15]

controller:
  horizon: 20
  lag: 2
  order: 4
  noise_bound: 1e-4
  input_weight: 0.01
  output_weight: [1, 3]
  terminal: soft
  offset_free: false
  u_min: -20
  u_max: 20
