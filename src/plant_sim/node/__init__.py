"""The plant nodes: `plant_sim` and `plant_bridge`."""
