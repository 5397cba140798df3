# The example of docs/compare.md: a pole is held upright, and knocked at step 150.
format: 4
period: 0.05
steps: 300

plant:
  kind: python
  file: pole.py:Pole
  inputs: [torque]
  outputs: [angle]
  parameters: {period: 0.05, length: 2.0}
  process_noise: 0.02
  kick: 6
  kick_step: 150

attack: {kind: random, start: 10, kappa_f: 1, nu_f: 20, kappa_d: 4, nu_d: 2, network_noise: 5e-4}

controller:
  setpoint: 0
  u_min: -10
  u_max: 10

baseline_parameters: {kp: 20, ki: 15, kd: 6}  # for pid.py
