"""The sizes by which innovations are judged.

An innovation is a reading less its prediction. It is *normalised* by the root of its covariance,
so while the model is right, the innovations ε of a packet are standard normal and white.
"""

__all__ = ["GATE", "MOVED", "STILL_BAND"]

GATE = 6.0
"""The standard deviations beyond which something is no noise: the RMS of a packet's ε, or an
estimated disturbance. Gaussian noise exceeds it twice in 1e9."""

MOVED = 2.5
"""The RMS of ε from which the predictor counts as wrong. A noise bound that is half the truth stays
below it."""

STILL_BAND = 6.0
"""Readings stand still while they lie within this many standard deviations of one another."""
