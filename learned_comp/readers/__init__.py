"""Users' files as arrays and tables of cells. Nothing here knows of a task."""
