"""Exact sums through a linear code that every node shares."""
