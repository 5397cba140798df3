# The robot of balancing.py, on its own topics. `ddmpc collect` records it under its pilot.
format: 4
period: 0.1
steps: 200

plant:
  kind: rig
  inputs: [push]
  outputs: [wheel, lean]
  write: ["push:data"]
  read: ["wheels:position[left]", "imu:orientation.pitch"]
  wraps: {wheel: 2pi}  # not `angles`: a turn more or less is another place
  pilot: ["pilot/push:data"]
  u_min: -5
  u_max: 5
  safe_input: 0
  output_min: [-.inf, -0.5]
  output_max: [.inf, 0.5]

attack:
  kind: periodic
  start: 30
  attacked: 4
  free: 6

data:
  samples: 250
  signal: prbs
  amplitude: 0.8  # with this hold, the wheel goes as far as the setpoint will take it
  hold: 8

controller:
  horizon: 12
  lag: 3
  noise_bound: 1e-3
  input_weight: 1
  output_weight: [0.2, 10]
  terminal: soft
  offset_free: true  # a fit to so short a log misjudges where the robot rests
  u_min: -5
  u_max: 5
  setpoint: [2, 0]
