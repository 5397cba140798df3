"""Asks a recording why its error was what it was, and what other settings would have done.

`stretch.py` cuts out some steps, `disturbances.py` finds what acted on the plant in them, and
`rerun.py` runs them again on a stand-in: without some causes for `causes.py`, and with other
settings for `what_if.py`.
"""
