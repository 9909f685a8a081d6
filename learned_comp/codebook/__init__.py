"""The stored design: its file, its decoder's program, and users' own tables."""
