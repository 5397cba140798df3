"""Measured links: from ping, a table or a bag to the delay of each step."""
