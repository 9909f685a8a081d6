"""Who knows what of the links: one mode a file."""
