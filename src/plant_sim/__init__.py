"""The plant's end of the loop: simulated plants, the bridge to a rig, and experiments."""
