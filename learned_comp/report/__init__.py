"""Comparisons, their figures and their page."""
