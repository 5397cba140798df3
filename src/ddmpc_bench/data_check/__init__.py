"""Whether a log can carry a controller, and the scenario to start from."""
