"""Starts the nodes: as child processes, from launch files, and as executables."""
