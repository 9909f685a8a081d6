"""The structured parts of the product's decoder."""
