"""Experiment files: settings, schema and presets."""
