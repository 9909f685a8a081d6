"""Aggregation over the air, and the federated study."""
