"""One run, step by step, wherever it came from."""
