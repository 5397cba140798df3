"""The attacked network: schedules of lost packets, their audit, noise and delay."""

from dos_channel.audit import Audit, audit, gap_bound, tightest_kappa

__all__ = ["Audit", "audit", "gap_bound", "tightest_kappa"]
