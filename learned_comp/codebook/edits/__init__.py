"""Whether a codebook.json was edited, so that its stored decoder no longer fits."""
