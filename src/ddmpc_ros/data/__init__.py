"""Recorded experiments, and their Hankel matrices."""
