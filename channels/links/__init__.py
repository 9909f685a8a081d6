"""Where the links come from: one kind a file."""
