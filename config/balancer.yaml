# A two-wheeled balancing robot in MuJoCo. Under attack it drives a metre, then turns left by a
# quarter. Each record of the experiment starts upright, somewhere on the floor, and ends as the
# robot begins to fall. It needs the extra [mujoco].
format: 4
seed: 0
period: 0.02
steps: 700

plant:
  kind: mujoco
  file: balancer.xml
  inputs: [left, right]
  outputs: [distance, imu.pitch, imu.yaw]
  x0: [0, 0, 0, 0, 0.05, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
  output_min: [-.inf, -0.8, -.inf]
  output_max: [.inf, 0.8, .inf]

attack:
  kind: random
  start: 20
  kappa_f: 1
  nu_f: 12
  kappa_d: 4.5
  nu_d: 2
  network_noise: 2e-4

data:
  samples: 30
  records: 60
  signal: uniform
  amplitude: 0.01
  # The body's place and attitude, the two wheels' angles, and then the speeds of all those.
  start_spread: [0, 0, 0, 0, 0, 2, 30, 30, 0, 0, 0, 0, 0, 0, 0, 0]
  output_bound: [.inf, 0.15, .inf]
  measurement_noise: 2e-5

controller:
  horizon: 15
  lag: 2
  order: 6
  noise_bound: 2e-4
  input_weight: 10
  output_weight: [1, 1, 0.1]
  terminal: soft
  offset_free: false
  u_min: -0.25
  u_max: 0.25
  setpoint: 0
  setpoint_schedule:
    - {step: 50, value: [1, 0, 0]}
    - {step: 300, value: [1, 0, 1.57]}
