"""The noise laws by the name that an experiment gives them."""

from learned_comp.channels._channel import Channel
from learned_comp.channels.noise._gaussian import Gaussian
from learned_comp.channels.noise._laplace import Laplace
from learned_comp.channels.noise._own import Noise
from learned_comp.channels.noise._poisson import Poisson
from learned_comp.channels.noise._student import Cauchy, StudentT

LAWS: dict[str, type[Channel]] = {law.noise: law for law in (Gaussian, Laplace, StudentT, Cauchy, Poisson, Noise)}
