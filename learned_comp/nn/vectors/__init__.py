"""Vectors in few channel uses. N vectors at each of K nodes, U uses, and axes = 2U."""
