"""The controller as the network sees it: packets, time, and the node."""
