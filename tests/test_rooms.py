"""The layout of the source: rooms import downwards only, modules form no circle, and an underscore means private."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ROOMS = [
    "_base", "readers", "problem", "channels", "codebook", "modem", "risk", "search", "nn", "export", "baselines",
    "experiment", "evaluation", "train", "report", "studies", "coding", "federated", "cli",
]  # fmt: skip
MAPPED = ("channels", "baselines", "train")
# Lightning has no public way to read a fit's loaders before its first step.
FOREIGN = {("learned_comp.train._loaders", "_data_source")}


def name_of(path):
    parts = [part for part in path.relative_to(ROOT).with_suffix("").parts if part != "__init__"]
    return ".".join(["learned_comp", *parts] if parts[0] in MAPPED else parts)


PATHS = {name_of(path): path for folder in ("learned_comp", *MAPPED) for path in (ROOT / folder).rglob("*.py")}
TREES = {name: ast.parse(path.read_text()) for name, path in PATHS.items()}


def imported(module):
    """(module, name, alias) for all that one imports from the package, also inside functions and for type checking."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from ((node.module, a.name, a.asname or a.name) for a in node.names if node.module in TREES)
        elif isinstance(node, ast.Import):
            yield from ((a.name, None, None) for a in node.names if a.name in TREES)


def room_of(module):
    return ".".join(module.split(".")[:2])


PACKAGES = {name for name, path in PATHS.items() if path.name == "__init__.py"}
OFFERS = {package: {alias: (home, name) for home, name, alias in imported(package)} for package in PACKAGES}


def home_of(module, name):
    """The module that defines a name, behind any room that offers it."""
    if f"{module}.{name}" in TREES:
        return f"{module}.{name}"
    return home_of(*OFFERS[module][name]) if name in OFFERS.get(module, ()) else module


GRAPH = {
    module: {home_of(source, name) for source, name, _ in imported(module)} - PACKAGES
    for module in TREES.keys() - PACKAGES
}


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_imports_only_from_the_rooms_before_it(room):
    allowed = ROOMS[: ROOMS.index(room) + 1]
    own = [module for module in GRAPH if module.split(".")[1] == room]
    assert own
    for module in own:
        for target in GRAPH[module]:
            assert target.split(".")[1] in allowed, f"{module} imports {target}"


def test_a_room_takes_from_another_only_what_that_offers():
    for module in TREES:
        for source, name, _ in imported(module):
            if room_of(source) != room_of(module) and source != "learned_comp":
                assert source == room_of(source) and not name.startswith("_"), f"{module} imports {source}.{name}"
                assert name in OFFERS[source] or source == "learned_comp.export", f"{source} does not offer {name}"


def test_no_two_classes_have_one_name():
    classes = (node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert [name for name, count in collections.Counter(classes).items() if count > 1] == []


def test_every_module_is_private_and_in_a_small_room():
    assert {module.split(".")[1] for module in GRAPH} == set(ROOMS)
    for path in PATHS.values():
        assert path.name.startswith("_") and len(list(path.parent.glob("_[!_]*.py"))) <= 15, path


def test_modules_form_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_no_module_reaches_for_another_objects_underscore():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__"):
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                assert own or (module, node.attr) in FOREIGN, f"{module}, line {node.lineno}: {ast.unparse(node)}"
            elif isinstance(node, ast.ImportFrom) and node.module in TREES:
                hidden = [a.name for a in node.names if a.name[0] == "_" and f"{node.module}.{a.name}" not in TREES]
                assert not hidden, f"{module} imports {hidden}"
