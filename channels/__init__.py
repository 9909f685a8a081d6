"""Noise laws, and propagation through Sionna."""

from learned_comp.channels._channel import Channel
from learned_comp.channels._settings import Fading, Impairments
from learned_comp.channels.noise._gaussian import Gaussian
from learned_comp.channels.noise._laplace import Laplace
from learned_comp.channels.noise._own import Noise
from learned_comp.channels.noise._poisson import Poisson
from learned_comp.channels.noise._student import Cauchy, StudentT

__all__ = ["Cauchy", "Channel", "Fading", "Gaussian", "Impairments", "Laplace", "Noise", "Poisson", "StudentT"]
