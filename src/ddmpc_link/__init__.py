"""What the plant, the channel and the controller share: packets, settings and node plumbing."""

__version__ = "4.0.0"

__all__ = ["__version__"]
