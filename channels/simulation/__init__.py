"""From what the nodes send to what the antennas receive, in torch."""
