# An arm of two links in MuJoCo, with torques as inputs, swings from hanging to upright and back
# through outages of 0.2 s. Its records start in poses all round. It needs the extra [mujoco].
format: 4
seed: 0
period: 0.025
steps: 640
tolerance: 0.02

plant:
  kind: mujoco
  file: arm.xml
  outputs: [shoulder, elbow]
  angles: [shoulder, elbow]

attack:
  kind: periodic
  start: 20
  attacked: 8
  free: 5
  network_noise: 1e-3

data:
  samples: 24
  records: 250
  amplitude: [8, 1.5]
  hold: 4
  start_spread: [3.2, 3.2, 1, 1]
  measurement_noise: 1e-3

controller:
  model: nonlinear
  reference:
    - {time: 1, value: [0, 0]}
    - {time: 4, value: [1.6, -1.2]}
    - {time: 7, value: [3.1, 0]}
    - {time: 9, value: [3.1, 1.2]}
    - {time: 14, value: [0, 0]}
