"""Beamformers, gains and likelihoods under fading."""
