"""Aggregation over the air, and the federated study."""

from learned_comp._base._lazy import lazy_names

# Not in `__all__`, as asking for it needs Flower.
__getattr__ = lazy_names(__name__, {"._flower": ["OverTheAirFedAvg"]})
