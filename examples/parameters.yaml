# Settings as ROS parameters, for all three nodes. They win over the scenario.
#   ros2 run ddmpc_ros ddmpc_controller --ros-args --params-file examples/parameters.yaml
/**:
  ros__parameters:
    scenario: four_tank
    steps: 100
    controller:
      u_max: [0.75, 1.5]
      # A matrix, or a list of sections, is given as a string of YAML.
      setpoint_schedule: "[{step: 50, value: [0.3, 0.4]}]"
