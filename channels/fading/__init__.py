"""Propagation through Sionna."""
