"""codebook.json and the safetensors file beside it. Reading one never unpickles and never imports user code."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from learned_comp._base import (
    PROTOCOL,
    WEIGHTS,
    Array,
    InputError,
    Notice,
    PathLike,
    brief,
    check_choice,
    check_number,
    check_version,
    fingerprint,
    library_versions,
    matches,
    numbers,
    read_bytes,
    read_json,
    unknown,
    weights_of,
    write_atomic,
    write_json,
)
from learned_comp.channels import Counting, FrontEnd
from learned_comp.codebook._contents import AnyContents, Contents, Radio, Receiver, input_layout
from learned_comp.codebook._program import Program
from learned_comp.problem import FUNCTION_NAMES, FittedQuantiser, Function, Task, from_table

FORMAT, VERSION = "learned-comp-codebook", 4
DESIGNS = Path(__file__).parent / "designs"
# `made_for` has a fingerprint of each key that the decoder depends on. An edit to one of these makes its results wrong,
BINDING_KEYS = (
    "function", "nodes", "levels", "outputs", "weights", "classes", "symbols", "stream_symbols", "intensity",
    "receiver", "decoder", "arrays", "also",
)  # fmt: skip
TUNED_KEYS = ("prior", "loss", "beamformers", "quantiser", "active")  # and to one of these, worse than they could be


def describe_task(task: Task) -> dict[str, Any]:
    """The task's keys, as JSON."""
    return {
        "function": task.function,
        "nodes": task.nodes,
        "levels": [int(v) if v.is_integer() and abs(v) < 2**53 else v for v in task.levels.tolist()],
        "prior": (task.prior[0] if len(task.prior) == 1 else task.prior).tolist(),
        "loss": task.loss if isinstance(task.loss, str) else task.loss.tolist(),
        "outputs": task.outputs,
        "weights": None if task.weights is None else task.weights.tolist(),
        "active": task.active and list(task.active),
        "also": task.also or None,
    }


def upgrade(document: dict[str, Any]) -> dict[str, Any]:
    """A file of any version, with the keys that it may leave out filled in. Each version has only added keys."""
    info = dict(document.get("info") or {})
    receiver = {
        "front_end": FrontEnd.DIRECT,
        "counted": False,
        "point": None,
        "photons": (1, 0),
        "spatial": False,
        "optional_point": False,
        "radio": None,
        "scales_by_count": info.get("scales_by_count", False),  # early files have these two in `info`
        "reads_energies": info.get("csi") == "none",
    }
    defaults = {"outputs": 1, "method": "custom", "power": "average", "intensity": False}
    return defaults | document | {"info": info, "receiver": receiver | document.get("receiver", {})}


def _lowest_version(codebook: Contents) -> int:
    """The first version of the format that holds the whole design. It is the one that a file states."""
    task, receiver = codebook.task, codebook.receiver
    if input_layout(codebook).is_joint or receiver.line_coded or receiver.front_end == FrontEnd.REFERENCED:
        return 4
    if task.active or task.joint or receiver.curve or receiver.spatial or receiver.front_end == FrontEnd.COVARIANCE:
        return 3
    return 1 if receiver.reweighting is None else 2


def save(codebook: Contents, folder: Path, overwrite: bool) -> Path:
    path, task = folder / "codebook.json", codebook.task
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass overwrite=True to replace it")
    document = {
        "format": FORMAT,
        "version": _lowest_version(codebook),
        **describe_task(task),
        "symbols": _pairs(codebook.tables[0]),
    }
    document |= {"method": codebook.method, "power": codebook.power, "intensity": codebook.intensity}
    if task.outputs > 1:
        document["stream_symbols"] = _pairs(codebook.tables)
    if codebook.beamformers is not None:
        document["beamformers"] = _pairs(codebook.beamformers)
    if codebook.quantiser is not None:
        document["quantiser"] = {"edges": codebook.quantiser.edges.tolist()}
    functions = task.functions
    if any(function.classes for function in functions):
        document["classes"] = [function.classes for function in functions]
    document["receiver"] = {
        "front_end": str(codebook.receiver.front_end),
        "counted": codebook.receiver.counted,
        "point": codebook.receiver.point,
        "photons": list(codebook.receiver.counting),
        "scales_by_count": codebook.receiver.scales_by_count,
        "reads_energies": codebook.receiver.reads_energies,
    }
    document["receiver"] |= {key: True for key in ("spatial", "optional_point") if getattr(codebook.receiver, key)}
    if codebook.receiver.radio is not None:
        document["receiver"]["radio"] = codebook.receiver.radio.to_document()
    arrays = {f"function.{i}": function.table for i, function in enumerate(functions) if function.table is not None}
    if codebook.receiver.program is not None:
        document["decoder"], weights = codebook.receiver.program.to_document()
        arrays |= weights
    if arrays:
        # The name comes from the content, so an earlier codebook stays whole until the JSON file is replaced.
        data = safetensors.numpy.save({name: np.ascontiguousarray(array) for name, array in arrays.items()})
        digest = hashlib.sha256(data).hexdigest()
        document["arrays"] = {"file": f"decoder-{digest[:12]}.safetensors", "sha256": digest}
        write_atomic(folder / document["arrays"]["file"], data)
    if "decoder" in document:
        document["made_for"] = _fingerprints(document)
    replaced = weights_of(path)
    write_json(
        path, document | {"info": codebook.info, "experiment": codebook.experiment, "versions": library_versions()}
    )
    if replaced and not any(weights_of(other) == replaced for other in folder.glob("*.json")):
        (folder / replaced).unlink(missing_ok=True)
    return path


def load(source: PathLike, kind: type[AnyContents]) -> AnyContents:
    path = Path(source)
    if len(path.parts) == 1 and not path.suffix and not (path.is_file() or (path / "codebook.json").exists()):
        names = sorted(design.name for design in DESIGNS.glob("*"))
        if path.name in names:  # also beside a folder of that name, such as that of its export
            path = DESIGNS / path
        elif not path.exists():
            raise unknown("codebook file or packaged design", path.name, names)
    if path.name == PROTOCOL or (path / PROTOCOL).is_file():
        raise InputError(f"{path} is a protocol in rounds, and no codebook: only nn.Rounds.load and ONNX take it")
    path = path / "codebook.json" if path.is_dir() else path
    document = read_json(path)
    if document.get("format") != FORMAT:
        raise InputError(f"{path} is not a codebook: its format is {brief(document.get('format'))}, not {FORMAT!r}")
    check_version(path, document, VERSION)
    try:
        codebook = _build(kind, upgrade(document), _read_arrays(path, document.get("arrays")))
        if document.get("decoder") and "made_for" in document:
            _check_unedited(path, document)
        return codebook
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path} lacks the key {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def folder_of(source: PathLike) -> Path:
    """The folder that a codebook.json is in. Any other path is only resolved."""
    path = Path(source).resolve()
    return path.parent if path.name == "codebook.json" else path


def _fingerprints(document: dict[str, Any]) -> dict[str, list[float]]:
    return {key: fingerprint(document[key]) for key in (*BINDING_KEYS, *TUNED_KEYS) if document.get(key) is not None}


def _check_unedited(path: Path, document: dict[str, Any]) -> None:
    stored, present, absent = document["made_for"], _fingerprints(document), fingerprint(None)

    def edited(keys: tuple[str, ...]) -> str:
        return " and ".join(key for key in keys if not matches(stored.get(key, absent), present.get(key, absent)))

    if keys := edited(BINDING_KEYS):
        raise InputError(
            f"the decoder no longer fits, as {keys} changed after it was made; "
            'undo the edit, or remove the key "decoder" to decode by the nearest point'
        )
    if keys := edited(TUNED_KEYS):
        message = f"{path}: the decoder may no longer fit, as {keys} changed after it was made"
        warnings.warn(message, Notice, stacklevel=4)


def _pairs(values: Array) -> list[Any]:
    return list(np.stack([values.real, values.imag], -1).tolist())


def _complex(document: dict[str, Any], key: str, rank: int) -> Array:
    pairs = numbers(key, document[key])
    if pairs.ndim != rank + 1 or pairs.shape[-1] != 2:
        raise InputError(f"{key} must have {rank} axes and then [I, Q], got shape {list(pairs.shape)}")
    return pairs[..., 0] + 1j * pairs[..., 1]


def _read_arrays(path: Path, entry: dict[str, str] | None) -> dict[str, Array]:
    if entry is None:
        return {}
    if not WEIGHTS.fullmatch(entry["file"]):
        raise InputError(f"the weights must be a decoder-*.safetensors file beside it, got {brief(entry['file'])}")
    data = read_bytes(path.parent / entry["file"])
    if hashlib.sha256(data).hexdigest() != entry["sha256"]:
        raise InputError(f"{entry['file']} is truncated or belongs to another codebook")
    try:
        return safetensors.numpy.load(data)
    except safetensors.SafetensorError as error:
        raise InputError(f"{entry['file']} is not a safetensors file: {error}") from None


def _function(name: Any, table: Array | None, classes: list[str] | None) -> str | Function:
    if not isinstance(name, str):
        raise InputError(f"function must be a name, got {brief(name)}")
    if table is not None:
        return from_table(name, numbers("the truth table", table), tuple(map(str, classes)) if classes else None)
    if ":" in name or Path(name).suffix:  # a user's own, which only an experiment can define
        return Function(name, None)
    check_choice("function", name.strip().lower(), FUNCTION_NAMES)
    return name


def _build(kind: type[AnyContents], document: dict[str, Any], arrays: dict[str, Array]) -> AnyContents:
    outputs, names = document["outputs"], document["function"]
    names = names if isinstance(names, list) else [names]
    further = document.get("also") or []
    every = names + (further if isinstance(further, list) else [further])
    classes = document.get("classes") or [None] * len(every)
    functions = [_function(name, arrays.get(f"function.{i}"), classes[i]) for i, name in enumerate(every)]
    given = {key: document[key] for key in ("prior", "loss", "weights", "active") if document.get(key) is not None}
    given |= {"outputs": outputs, "also": functions[len(names) :]}
    task = Task(functions[: len(names)], document["nodes"], document["levels"], **given)
    for target in task.results:
        if target.function.table is not None and target.function.table.shape != (len(task.levels),) * task.nodes:
            raise InputError("the stored truth table does not match nodes and levels")
    receiver = document["receiver"]
    check_choice("receiver.front_end", receiver["front_end"], [kind.value for kind in FrontEnd])
    check_choice("power", document["power"], ("average", "peak"))
    if receiver["point"] is not None:
        check_number("receiver.point", receiver["point"])
    photons, background = numbers("receiver.photons", receiver["photons"]).tolist()
    quantiser = None
    if document.get("quantiser"):
        quantiser = FittedQuantiser(task.levels, numbers("quantiser.edges", document["quantiser"]["edges"]))
        if quantiser.edges.shape != (len(task.levels) - 1,) or (np.diff(quantiser.edges) < 0).any():
            raise InputError(f"quantiser.edges must be {len(task.levels) - 1} ascending numbers")
    tables = _complex(document, "stream_symbols", 4) if outputs > 1 else _complex(document, "symbols", 3)
    return kind(
        task,
        tables,
        method=str(document["method"]),
        power=document["power"],
        intensity=bool(document["intensity"]),
        beamformers=_complex(document, "beamformers", 3) if document.get("beamformers") else None,
        quantiser=quantiser,
        info=document["info"],
        experiment=dict(document["experiment"]) if document.get("experiment") else None,
        receiver=Receiver(
            Program.from_document(document["decoder"], arrays) if document.get("decoder") else None,
            receiver["front_end"],
            bool(receiver["counted"]),
            receiver["point"],
            Counting(photons, background),
            Radio.from_document(receiver["radio"], tables.shape[-1], task.nodes) if receiver["radio"] else None,
            bool(receiver["scales_by_count"]),
            bool(receiver["reads_energies"]),
            bool(receiver["spatial"]),
            bool(receiver["optional_point"]),
        ),
    )
