"""The search for a table."""
