"""Errors, arrays, atomic files, imports and threads."""
