"""Reading logs as people save them, and judging whether they can carry a controller."""
