"""Analytic designs. Each takes a task, and optionally a channel and a link, and returns a `Codebook`."""

from typing import TYPE_CHECKING

from learned_comp._base._lazy import lazy_names

if TYPE_CHECKING:
    from learned_comp.baselines._analog import analog
    from learned_comp.baselines._bit_slicing import bit_slicing
    from learned_comp.baselines._channelcomp import channelcomp, veccomp
    from learned_comp.baselines._noncoherent import noncoherent
    from learned_comp.baselines._orthogonal import orthogonal, separate
    from learned_comp.baselines._spiral import spiral
    from learned_comp.baselines._sumcomp import sumcomp, sumcomp_tuned
    from learned_comp.baselines._tbma import tbma

__all__ = [
    "analog", "bit_slicing", "channelcomp", "noncoherent", "orthogonal", "separate", "spiral", "sumcomp",
    "sumcomp_tuned", "tbma", "veccomp",
]  # fmt: skip
__getattr__ = lazy_names(
    __name__,
    {
        "._analog": ["analog"],
        "._bit_slicing": ["bit_slicing"],
        "._channelcomp": ["channelcomp", "veccomp"],
        "._noncoherent": ["noncoherent"],
        "._spiral": ["spiral"],
        "._tbma": ["tbma"],
        "._orthogonal": ["orthogonal", "separate"],
        "._sumcomp": ["sumcomp", "sumcomp_tuned"],
    },
)
