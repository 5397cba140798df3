"""A page that shows a running loop. `ros/nodes/watcher.py` feeds it."""
