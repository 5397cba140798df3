# The nonlinear stirred tank of Berberich, Köhler, Müller and Allgöwer, "Linear Tracking MPC for
# Nonlinear Systems, Part II". It is recorded cold, and sent to a temperature at which the reaction
# runs away unless it is cooled. The controller learns the tank on the way, from half of its packets.
format: 4
seed: 0
period: 0.2
steps: 3000

plant:
  kind: stirred_tank
  inputs: [coolant]
  outputs: [temperature]

attack:
  kind: periodic
  start: 10
  attacked: 10
  free: 10
  network_noise: 1e-4

data:
  samples: 120
  signal: uniform
  amplitude: 0.45
  measurement_noise: 1e-4

controller:
  horizon: 40
  lag: 3
  noise_bound: 1e-4
  input_weight: 0.05
  output_weight: 1
  terminal: soft
  offset_free: false
  learn: true
  u_min: 0.1
  u_max: 2
  setpoint: 0.6519
