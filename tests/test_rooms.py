"""The layout of the source: rooms import downwards only, modules form no circle, and an underscore means private."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ROOMS = [
    "_base", "readers", "problem", "channels", "codebook", "risk", "search", "nn", "export", "baselines", "experiment",
    "evaluation", "train", "report", "coding", "federated", "cli",
]  # fmt: skip
MAPPED = ("channels", "baselines", "train")
# These two only name, lazily, what a release promised under their paths.
RE_EXPORTS = ("learned_comp", "learned_comp.train")
# Lightning has no public way to read a fit's loaders before its first step.
FOREIGN = {("learned_comp.train._loaders", "_data_source")}


def name_of(path):
    parts = [part for part in path.relative_to(ROOT).with_suffix("").parts if part != "__init__"]
    return ".".join(["learned_comp", *parts] if parts[0] in MAPPED else parts)


PATHS = {name_of(path): path for folder in ("learned_comp", *MAPPED) for path in (ROOT / folder).rglob("*.py")}
TREES = {name: ast.parse(path.read_text()) for name, path in PATHS.items()}


def imports(module):
    """The package's own modules that one imports, also inside functions and for type checking."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner in TREES else node.module)
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & TREES.keys()


GRAPH = {module: imports(module) for module in TREES if module not in RE_EXPORTS}


@pytest.mark.parametrize("room", ROOMS)
def test_a_room_imports_only_from_the_rooms_before_it(room):
    allowed = ROOMS[: ROOMS.index(room) + 1]
    own = [module for module in GRAPH if module.split(".")[1] == room]
    assert own
    for module in own:
        for target in GRAPH[module]:
            assert target not in RE_EXPORTS and target.split(".")[1] in allowed, f"{module} imports {target}"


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
