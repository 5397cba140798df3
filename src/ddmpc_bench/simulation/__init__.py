"""The loop without ROS: simulation, baselines, experiments and replay."""
