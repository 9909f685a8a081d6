"""Scoring: exact errors, simulation, intervals and rows."""
