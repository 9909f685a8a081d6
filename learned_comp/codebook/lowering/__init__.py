"""Torch's operations in those of a stored program."""
