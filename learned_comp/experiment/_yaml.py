"""YAML and JSON as people write them, without YAML 1.1's surprises and within limits."""

import json
import re
from typing import Any

import yaml

from learned_comp._base import InputError

MAX_VALUES, MAX_DEPTH = 300_000, 16  # after aliases are expanded
_INT, _FLOAT = "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"


class _Loader(yaml.SafeLoader):
    """`1e-3` is a number, `010` is ten, and `1:30` and dates stay text."""


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in found if tag not in (_INT, _FLOAT, "tag:yaml.org,2002:timestamp")]
    for first, found in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INT, re.compile(r"[-+]?[0-9][0-9_]{0,30}$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _FLOAT,
    re.compile(r"(?:[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN))$"),
    list("-+0123456789."),
)
_Loader.add_constructor(_INT, lambda loader, node: int(str(node.value).replace("_", "")))


def parse(text: str, source: str) -> Any:
    text = text.replace("\u00a0", " ").replace("\u2212", "-")  # pasted from a page or a paper
    if text.lstrip().startswith("{") and "\t" in text:  # JSON may be indented with tabs, which YAML forbids
        try:
            json.loads(text)
            text = text.replace("\t", " ")
        except (ValueError, RecursionError):
            pass
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _measure(root, source, 0, {})
        return loader.construct_document(root)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: not valid YAML or JSON ({error.problem})") from None
    except RecursionError:
        raise InputError(f"{source} is nested more than {MAX_DEPTH} deep") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{source}: not valid YAML or JSON ({str(error).splitlines()[0]})") from None


def _measure(node: yaml.Node, source: str, depth: int, known: dict[int, int]) -> int:
    """The values that a node expands to. Refuses repeated keys, cycles and alias bombs before anything is built."""
    if depth > MAX_DEPTH:
        raise InputError(f"{source} is nested more than {MAX_DEPTH} deep")
    if id(node) not in known:
        children: list[yaml.Node] = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children, seen = [part for pair in node.value for part in pair], set()
            for key, _ in node.value:
                name = key.value.strip().lower() if isinstance(key.value, str) else id(key)
                if name in seen:
                    raise InputError(f"{source}, line {key.start_mark.line + 1}: the key {name!r} appears twice")
                seen.add(name)
        known[id(node)] = 1 + sum(_measure(child, source, depth + 1, known) for child in children)
    if known[id(node)] > MAX_VALUES:
        raise InputError(f"{source} expands to more than {MAX_VALUES:,} values")
    return known[id(node)]
