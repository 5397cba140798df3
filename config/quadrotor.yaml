# A quadrotor in MuJoCo flies a figure of eight twice, with three packets in four jammed. Its
# controller knows only short records from near the hover. It needs the extra [mujoco].
format: 4
seed: 0
period: 0.04
steps: 760
tolerance: [0.02, 0.02, 0.02, 0.2, 0.2, 0.05]

plant:
  kind: mujoco
  file: quadrotor.xml
  keyframe: hover
  outputs: [place.x, place.y, place.z, imu.roll, imu.pitch, imu.yaw]
  process_noise: 2e-4

attack:
  kind: periodic
  start: 20
  attacked: 9
  free: 3
  network_noise: 1e-3

data:
  samples: 16
  records: 60
  amplitude: 0.1
  # The place and the attitude, and then their speeds.
  start_spread: [1, 1, 0.5, 0.05, 0.05, 0.1, 0.5, 0.5, 0.3, 0.1, 0.1, 0.1]
  output_bound: [.inf, .inf, .inf, 0.2, 0.2, 0.3]
  measurement_noise: 1e-5

controller:
  horizon: 15
  lag: 2
  order: 12
  noise_bound: 1e-3
  input_weight: 0.05
  output_weight: [1, 1, 1, 0.01, 0.01, 0.3]
  terminal: soft
  offset_free: false
  u_min: 0
  u_max: 7
  setpoint: [0, 0, 1, 0, 0, 0]
  reference: figure_of_eight.csv
