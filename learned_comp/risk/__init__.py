"""Exact and sampled risk, and the design criterion."""
