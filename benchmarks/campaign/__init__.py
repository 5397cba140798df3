"""Whole cases drawn from a seed, and judged by the true plant. docs/benchmarks.md has the rules."""
