"""What a release promises, and the direction of imports. As a script, this prints the surface."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

from learned_comp.export import FORMATS
from learned_comp.train import _cli, _experiment, _schema

ROOT = Path(__file__).parents[1]
LAYERS = ["learned_comp", "channels", "baselines", "train"]


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for name, p in inspect.signature(function).parameters.items() if name[0] != "_"
    ]
    return str(inspect.Signature(parameters))


def surface():
    seen = set()
    for package in ("learned_comp", *(f"learned_comp.{name}" for name in ("export", *LAYERS[1:]))):
        module = importlib.import_module(package)
        for name in sorted(module.__all__):
            value = getattr(module, name)
            fresh = (
                callable(value) and value not in seen and not (inspect.isclass(value) and issubclass(value, Exception))
            )
            yield f"{package}.{name}{signature(value) if fresh else ''}"
            seen.add(value)
            for member in vars(value) if fresh and inspect.isclass(value) else ():
                if member[0] != "_" and member not in getattr(value, "__dataclass_fields__", ()):
                    found = getattr(value, member)
                    yield f"{package}.{name}.{member}{signature(found) if callable(found) else ''}"
    yield from (f"key {key} = {spec.default}" for key, spec in _schema.KEYS.items())
    yield from (f"command {name} {' '.join(_cli._FLAGS.get(name, ()))}".strip() for name in _cli.COMMANDS)
    for kind, names in (("preset", _experiment.presets()), ("method", _experiment.METHODS), ("format", FORMATS)):
        yield from (f"{kind} {name}" for name in names)


def test_the_public_surface_is_pinned():
    """Add a line for something new. A line that changes or goes may break users' programs."""
    assert list(surface()) == (ROOT / "tests/fixtures/api.txt").read_text().splitlines()


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way_and_modules_are_private(layer):
    above = tuple(f"learned_comp.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    for path in (ROOT / layer).rglob("*.py"):
        assert path.name.startswith("_")
        if path == ROOT / "learned_comp/__init__.py":  # it names the upper layers lazily, for users
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert not getattr(node, "level", 0) and not any(
                    (prefix + alias.name).startswith(above) for alias in node.names
                ), path


if __name__ == "__main__":
    print("\n".join(surface()))
