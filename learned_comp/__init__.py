"""Learned and analytic constellations for digital over-the-air computation."""

from pkgutil import extend_path

from learned_comp._codebook import Codebook
from learned_comp._errors import InputError
from learned_comp._link import Link
from learned_comp._task import Task

# From the checkout's root this folder hides an installed copy, which alone holds the three mapped packages.
__path__ = extend_path(__path__, __name__)
__all__ = ["Codebook", "InputError", "Link", "Task"]
