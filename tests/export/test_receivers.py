"""Whole receivers of fading designs in their consumers, against the system's own way from antennas to the result."""

import subprocess
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import learned_comp as lc
from learned_comp._base._arrays import to_axes
from learned_comp.export import export

COUNT = 60


class Case(NamedTuple):
    book: lc.Codebook
    given: dict  # antennas, and the channel and the count of active nodes where the design reads them
    expected: np.ndarray


def simulated(book, channel):
    system, task, csi = lc.nn.System.of(book, channel).double(), book.task, channel.fading.csi
    scene = system.propagation.realise(COUNT, 0)
    inputs = torch.tensor(np.random.default_rng(0).integers(len(task.levels), size=(COUNT, task.outputs, task.nodes)))
    with torch.no_grad():
        expected = system(inputs, scene).reshape(COUNT, -1).numpy()
        given = {"antennas": system.propagation(system.transmitter(inputs, scene.at_nodes), scene).numpy()}
    known = scene.at_receiver
    known, active = known if channel.impairments.dropout_known else (known, None)
    if csi == "full":
        given["channel"] = book.precode(scene.links.numpy())[1]
    elif csi == "receiver":
        beams = np.ones((task.nodes, 1, 1)) if book.beamformers is None else book.beamformers
        given["channel"] = np.einsum("nurka,kal->nurkl", known, beams).repeat(book.uses, 1)
    elif known is not None:
        given["channel"] = known.detach().expand(-1, book.uses, *known.shape[2:]).numpy()
    return Case(book, given | ({} if active is None else {"active": active.numpy()}), expected)


@pytest.fixture(scope="module")
def cases(brief):
    def fit(task, channel, link=None, **settings):
        return lc.fit(task, channel, link, brief(effort=0.0, steps=3, **settings)), channel

    def analog(task, channel, link=None):
        return lc.analog(task, channel, link), channel

    def faded(law=lc.Gaussian, errors=None, **settings):
        return law(10, fading=lc.Fading(**{"rx_antennas": 5} | settings), impairments=lc.Impairments(**errors or {}))

    one, two, twice = lc.Task("max", 3, 3), lc.Task("sum", 2, 3, outputs=2), lc.Link(uses=2)
    designs = {
        "robust": fit(two, faded(lc.Cauchy, {"dropout": 0.2, "dropout_known": True}, tx_antennas=2), twice),
        "apart": fit(one, faded(lc.Cauchy, csi="node_pilots"), twice, range=(5, 15)),
        "referenced": fit(one, faded(lc.Cauchy, {"dropout": 0.2, "dropout_known": True}, csi="pilots"), twice),
        "blind": analog(one, faded(csi="pilots")),
        "summed": analog(two, faded(csi="receiver", tx_antennas=2)),
        "steered": analog(lc.Task("sum", 2, 3), faded(csi="full")),
        "inverted": analog(one, faded(csi="transmitter"), twice),
        "unknown": fit(lc.Task("max", 3, 3, active=(1, 3), also="count"), faded(lc.Cauchy, csi="none"), lc.Link(3)),
        "curved": fit(one, faded(csi="full"), lc.Link(power="peak", precoder="learned")),
        "spatial": fit(
            one, faded(errors={"dropout": 0.2, "dropout_known": True}), channels=[{"fading": {"rician_db": 3}}]
        ),
        "released": (lc.Codebook.load("max-mimo"), faded(rx_antennas=32)),
    }
    return {name: simulated(*design) for name, design in designs.items()}


def check(case, decided, atol):
    np.testing.assert_allclose(np.asarray(decided).reshape(case.expected.shape), case.expected, atol=atol)


def export_all(cases, format, folder, suffix):
    for name, case in cases.items():
        notes = export(case.book, format, folder / f"{name}{suffix}").notes
        assert any("from antenna samples" in note for note in notes)
        np.savez(folder / f"{name}_in.npz", **case.given)
    return f"import importlib, numpy as np\nNAMES = {list(cases)}\n"


def check_all(cases, folder, atol):
    for name, case in cases.items():
        check(case, np.load(folder / f"{name}_out.npy"), atol)


def test_a_stored_codebook_receives_as_the_simulator_does(cases, tmp_path):
    for name, case in cases.items():
        check(case, lc.Codebook.load(case.book.save(tmp_path / name)).receive(**case.given), 1e-4)
    with pytest.raises(lc.InputError, match=r"\[N, 1, 5, 1\]"):
        cases["blind"].book.receive(cases["blind"].given["antennas"], np.ones((COUNT, 5)))
    with pytest.raises(lc.InputError, match="not made for fading"):
        lc.Codebook.load("max-gaussian").receive(np.ones((1, 1, 4)))


def test_precoded_symbols_add_up(cases):
    book, links = cases["steered"].book, np.random.default_rng(0).normal(size=(9, 1, 5, 2, 1, 2)).view(complex)[..., 0]
    precoders, combiner = book.precode(links)
    indices = np.random.default_rng(1).integers(3, size=(9, 2))
    antennas = np.einsum("nurka,nuka,nku->nur", links, precoders[..., 0], book.encode(indices))
    np.testing.assert_allclose(book.receive(antennas, combiner), indices.sum(1), atol=1e-9)


def test_numpy(cases, tmp_path, python):
    script = """
for name in NAMES:
    np.save(name + "_out", importlib.import_module(name + "_numpy").receive(**np.load(name + "_in.npz")))
"""
    python(export_all(cases, "npz", tmp_path, ".npz") + script, tmp_path)
    check_all(cases, tmp_path, 1e-4)


def test_sionna(cases, tmp_path):
    export_all(cases, "sionna", tmp_path, ".py")
    for name, case in cases.items():
        module = {"__file__": str(tmp_path / f"{name}.py"), "__name__": name}
        exec((tmp_path / f"{name}.py").read_text(), module)
        check(case, module["Receiver"]()(**{key: torch.tensor(value) for key, value in case.given.items()}), 1e-3)


def test_octave(cases, tmp_path, need):
    need("octave")
    export_all(cases, "mat", tmp_path, ".mat")
    lines = []
    for name, case in cases.items():
        savemat(tmp_path / f"{name}_in.mat", {key: value * 1.0 for key, value in case.given.items()})
        lines.append(
            f"w = load('{name}.mat'); load {name}_in.mat; {name} = {name}_receive(w, {', '.join(case.given)});"
        )
    lines.append("save -v7 out.mat " + " ".join(cases))
    subprocess.run(["octave", "--no-gui", "--norc", "--eval", "\n".join(lines)], cwd=tmp_path, check=True)
    for name, case in cases.items():
        check(case, loadmat(tmp_path / "out.mat")[name], 1e-4)


C_MAIN = r"""
#include <stdio.h>
#include "book.h"
int main(void) {
  float in[BOOK_ANTENNA_FLOATS + BOOK_CHANNEL_FLOATS + 1], out[BOOK_RESULTS];
  const int last = BOOK_ANTENNA_FLOATS + BOOK_CHANNEL_FLOATS;
  for (;;) {
    for (int i = 0; i <= last; ++i) if (scanf("%f", in + i) != 1) return 0;
    book_receive_at(in, in + BOOK_ANTENNA_FLOATS, (int)in[last], BOOK_POINT, out);
    for (int i = 0; i < BOOK_RESULTS; ++i) printf("%.9g ", out[i]);
  }
}
"""


def test_c(cases, tmp_path, need):
    need("gcc")
    (tmp_path / "main.c").write_text(C_MAIN)
    for case in cases.values():
        export(case.book, "c", tmp_path / "book.h", overwrite=True)
        flags = [
            "-std=c99",
            "-pedantic",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-fsanitize=undefined",
            "-fno-sanitize-recover",
        ]
        subprocess.run(["gcc", *flags, "main.c", "-lm"], cwd=tmp_path, check=True)
        rows = [to_axes(value.reshape(COUNT, -1)) for key, value in case.given.items() if key != "active"]
        rows.append(case.given.get("active", np.full(COUNT, case.book.task.nodes)))
        text = " ".join(map(str, np.column_stack(rows).ravel()))
        ran = subprocess.run([tmp_path / "a.out"], input=text, capture_output=True, text=True, check=True)
        check(case, np.array(ran.stdout.split(), float), 3e-3)


MODELS = """
for name in NAMES:
    given = dict(np.load(name + "_in.npz"))
    inputs = {key: x[:, None] if key == "active" else np.stack([x.real, x.imag], -1) for key, x in given.items()}
    if name in ("apart", "summed"):
        inputs["point"] = np.full((len(given["antennas"]), 1), 10)
    np.save(name + "_out", run(name, {key: x.astype(np.float32) for key, x in inputs.items()}))
"""
RUNNERS = {
    "onnx": """
import onnxruntime
def run(name, inputs):
    return onnxruntime.InferenceSession(name + "_receiver.onnx").run(None, inputs)[0]
""",
    "tensorflow": """
import tensorflow as tf
def run(name, inputs):
    return tf.saved_model.load(name).signatures["receive"](**inputs)["decided"].numpy()
""",
    "tflite": """
import tensorflow as tf
def run(name, inputs):
    return tf.lite.Interpreter(name + "_receiver.tflite").get_signature_runner()(**inputs)["decided"]
""",
}


@pytest.mark.parametrize(
    ("format", "name"),
    [
        ("onnx", None),
        pytest.param("tensorflow", "robust", marks=pytest.mark.long),
        pytest.param("tflite", "summed", marks=pytest.mark.long),
    ],
)
def test_models(cases, tmp_path, python, need, format, name):
    need("onnxruntime" if format == "onnx" else "tensorflow")
    chosen = cases if name is None else {name: cases[name]}
    head = export_all(chosen, format, tmp_path, "" if format == "tensorflow" else f".{format}")
    python(head + RUNNERS[format] + MODELS, tmp_path)
    check_all(chosen, tmp_path, 3e-3)
