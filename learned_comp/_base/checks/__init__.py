"""Checks of what users pass: its kind, and whether it has any effect."""
