"""Errors, arrays and atomic files."""
