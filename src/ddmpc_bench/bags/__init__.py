"""rosbag2 recordings: written through rosbags, read in a way that survives damage."""
