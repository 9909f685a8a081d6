"""What is computed, from which inputs, and on what resources."""
