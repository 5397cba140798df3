# The pendulum as a rig behind plant_bridge: a template for your own. It has no data yet.
# `ddmpc collect pendulum_rig --out rig` records some, and writes rig/scenario.yaml to run.
format: 4
seed: 0
period: 0.05
steps: endless

plant:
  kind: rig
  inputs: [force]
  outputs: [position, angle]
  joints: [cart, pole]
  fields: position
  state_topic: joint_states
  command_topic: forward_command_controller/commands
  u_min: -20
  u_max: 20
  safe_input: 0
  output_min: [-1.5, -0.7]
  output_max: [1.5, 0.7]

attack:
  kind: periodic
  start: 40
  attacked: 5
  free: 10

data:
  samples: 30
  records: 40
  signal: uniform
  amplitude: 1
  output_bound: [1.4, 0.3]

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
