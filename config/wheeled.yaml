# A wheeled base drives a figure of eight, 8 m long, through outages of 1.5 s. Its controller knows
# only 200 s of driving about at random, and that the heading is an angle.
format: 4
seed: 0
period: 0.1
steps: 340
tolerance: [0.01, 0.01, 0.02]

plant:
  kind: wheeled
  inputs: [speed, turn]
  outputs: [x, y, heading]
  angles: [heading]

attack:
  kind: periodic
  start: 20
  attacked: 15
  free: 5
  network_noise: 1e-3

data:
  samples: 2000
  amplitude: [0.7, 1.6]
  hold: 8
  measurement_noise: 1e-3

controller:
  model: nonlinear
  u_min: [-1, -2]
  u_max: [1, 2]
  reference: wheeled_eight.csv
