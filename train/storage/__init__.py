"""Checkpoints: their file, what they say of their run, and older ones."""
