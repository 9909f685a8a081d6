"""Names that a package imports on first use, so that loading a codebook or asking for help never loads torch."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_names(package: str, modules: Mapping[str, list[str]], packages: Sequence[str] = ()) -> Callable[[str], Any]:
    """A module `__getattr__` that finds each name in the module that lists it, and imports the `packages`."""
    homes = {name: module for module, names in modules.items() for name in names}

    def find(name: str) -> Any:
        if name in packages:
            return import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name], package), name)

    return find
