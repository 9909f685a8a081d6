import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from learned_comp import Autoencoder, Codebook, Comparison, Experiment, InputError, Task
from learned_comp._base._errors import Notice
from learned_comp.codebook._codebook_file import DESIGNS
from learned_comp.codebook._decoder import cell_centres
from learned_comp.experiment import _schema

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "v1"
MINIMAL = {"format": "learned-comp-codebook", "version": 1, "function": "sum", "nodes": 2, "levels": [0, 1]}
MINIMAL["symbols"] = [[[[-1.0, 0.0]], [[1.0, 0.0]]]]
NOISY = np.random.default_rng(0).normal(size=(500, 2)).view(complex) * 2


def written(folder, document):
    (folder / "codebook.json").write_text(json.dumps(document))
    return folder


@pytest.mark.parametrize(("function", "expected"), [("sum", [0, 1, 2]), ("product", [0, 0, 1])])
def test_two_nodes_of_bpsk(tmp_path, function, expected):
    codebook = Codebook.load(written(tmp_path, MINIMAL | {"function": function}))
    sums = codebook.encode([[0, 0], [0, 1], [1, 1]]).sum(1)
    assert sums[:, 0].tolist() == [-2, 0, 2]
    assert codebook.decode(sums).tolist() == codebook.decode([-2, 0, 2]).tolist() == expected


def test_a_saved_design_comes_back_bit_for_bit(tmp_path, learned):
    again = Codebook.load(learned.save(tmp_path))
    assert np.array_equal(again.symbols, learned.symbols) and again.experiment == learned.experiment
    assert np.array_equal(again.decode(NOISY), learned.decode(NOISY))
    with pytest.raises(InputError, match="exists"):
        learned.save(tmp_path)


def test_decoding_never_imports_torch(tmp_path, learned, python):
    learned.save(tmp_path)
    script = """
import sys, learned_comp
book = learned_comp.Codebook.load(".")
sums = book.encode([[0, 4, 1]]).sum(1)
print(round(book.decode(sums)[0]), round(book.decision_table(64).decode(sums)[0]), "torch" in sys.modules)
"""
    assert python(script, tmp_path).split() == ["4", "4", "False"]


def test_loading_never_imports_the_code_that_a_file_names(tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("open('sprung', 'w')\ndef f(s): return sum(s)")
    monkeypatch.chdir(tmp_path)
    codebook = Codebook.load(written(tmp_path, MINIMAL | {"function": "trap:f"}))
    assert codebook.encode([0, 1]).ravel().tolist() == [-1, 1]
    with pytest.raises(InputError, match="never imports"):
        codebook.decode([0.0])
    assert not (tmp_path / "sprung").exists()


def test_the_decision_table_is_the_decoder_at_its_cells(learned):
    table = learned.decision_table(100)
    centres = cell_centres(table.low, table.step, table.values.shape) @ [1, 1j]
    np.testing.assert_allclose(table.decode(centres + 0.4 * table.step @ [1, -1j]), learned.decode(centres), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "format version 5"),
        ({"format": "other"}, "not a codebook"),
        ({"levels": [0, 1, 2]}, "2 symbols, but there are 3 levels"),
        ({"symbols": [[[[0, float("nan")]], [[1, 0]]]]}, "NaN"),
        ({"symbols": MINIMAL["symbols"] * 3}, "3 tables"),
        ({"arrays": {"file": "../secret", "sha256": ""}}, "beside it"),
        ({"decoder": {"width": 2, "smooth": False, "steps": [["exp", [7]]]}}, "step 0"),
    ],
)
def test_damaged_files_name_the_cause(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        Codebook.load(written(tmp_path, MINIMAL | change))


def test_truncated_files_are_refused(tmp_path, learned):
    learned.save(tmp_path)
    for pattern in ("*.safetensors", "*.json"):
        path = next(tmp_path.glob(pattern))
        path.write_bytes(path.read_bytes()[:-20])
        with pytest.raises(InputError, match="truncated"):
            Codebook.load(tmp_path)


EDITS = {
    "levels": lambda levels: [10 * level for level in levels],
    "symbols": lambda symbols: [table[::-1] for table in symbols],
    "nodes": lambda nodes: nodes + 1,
    "function": lambda name: "min",
}


def edited(folder, key, edit):
    document = json.loads((folder / "codebook.json").read_text())
    return written(folder, document | {key: edit(document[key])})


@pytest.mark.parametrize(("key", "edit"), [*EDITS.items(), ("receiver", lambda old: old | {"point": 0})])
def test_a_decoder_that_no_longer_fits_is_refused(key, edit, tmp_path, learned):
    learned.save(tmp_path)
    with pytest.raises(InputError, match=f"codebook.json: the decoder no longer fits, as {key} changed"):
        Codebook.load(edited(tmp_path, key, edit))
    plain, inputs = Codebook.load(edited(tmp_path, "decoder", lambda _: None)), np.arange(5)[:, None]
    inputs = inputs.repeat(plain.task.nodes, 1)
    np.testing.assert_allclose(plain.decode(plain.encode(inputs).sum(1)), plain.task.evaluate(inputs))


def test_harmless_edits_open(tmp_path, learned):
    text = learned.save(tmp_path).read_text()
    rewritten = json.loads(text, parse_float=lambda digits: float(f"{float(digits):.15g}")) | {"method": "mine"}
    assert np.array_equal(Codebook.load(written(tmp_path, rewritten)).decode(NOISY), learned.decode(NOISY))
    with pytest.warns(Notice, match="may no longer fit, as prior changed"):
        Codebook.load(edited(tmp_path, "prior", lambda _: [5, 4, 3, 2, 1]))


@pytest.mark.parametrize("design", sorted(path.name for path in DESIGNS.glob("*")))
def test_an_edit_to_a_packaged_design_is_refused(design, tmp_path):
    shutil.copytree(DESIGNS / design, tmp_path, dirs_exist_ok=True)
    with pytest.raises(InputError, match="the decoder no longer fits, as symbols changed"):
        Codebook.load(edited(tmp_path, "symbols", EDITS["symbols"]))


def test_saving_a_file_of_version_1_adds_its_fingerprints(tmp_path):
    Codebook.load(VERSION_1 / "learned").save(tmp_path)
    with pytest.raises(InputError, match="the decoder no longer fits, as levels changed"):
        Codebook.load(edited(tmp_path, "levels", EDITS["levels"]))


def test_untouched_files_of_releases_get_no_warning():
    paths = [*VERSION_1.parent.glob("v*/**/codebook.json"), *DESIGNS.glob("*/codebook.json")]
    with warnings.catch_warnings(action="error"):
        assert len([Codebook.load(path) for path in paths]) > 15


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 3) | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=6,
)


@given(st.data(), JUNK)
def test_any_value_under_any_key_loads_or_is_refused(tmp_path_factory, data, value):
    folder = shutil.copytree(VERSION_1, tmp_path_factory.mktemp("junk"), dirs_exist_ok=True) / "learned"
    document = json.loads((folder / "codebook.json").read_text())
    try:
        codebook = Codebook.load(written(folder, document | {data.draw(st.sampled_from(sorted(document))): value}))
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(codebook.tables).all()


def test_a_full_disk_leaves_the_earlier_codebook_whole(tmp_path, learned, monkeypatch):
    Codebook.load(VERSION_1 / "learned").save(tmp_path)
    before, calls = Codebook.load(tmp_path).decode(NOISY), []

    def full(descriptor):  # the weights fit, and the JSON file does not
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*codebook\.json'$"):
        learned.save(tmp_path, overwrite=True)
    assert np.array_equal(Codebook.load(tmp_path).decode(NOISY), before) and not list(tmp_path.glob(".*"))


def test_version_1_files_always_load():
    """Never regenerate these fixtures: a later format adds its own beside them."""
    expected = json.loads((VERSION_1 / "decisions.json").read_text())
    received = np.array(expected["received"]) @ [1, 1j]
    np.testing.assert_allclose(Codebook.load(VERSION_1 / "learned").decode(received), expected["decided"], atol=1e-9)
    module = Autoencoder.load_from_checkpoint(VERSION_1 / "learned" / "checkpoints" / "last.ckpt")
    np.testing.assert_allclose(module.codebook().decode(received), expected["decided"], atol=1e-4)
    assert Experiment.load(VERSION_1 / "experiment.yaml").task.nodes == 3
    results = Comparison.load(VERSION_1)
    assert {row["method"] for row in results.rows} == set(results.codebooks) == {"learned", "sumcomp"}


@pytest.mark.parametrize("name", sorted(path.name for path in DESIGNS.glob("*")))
def test_packaged_designs_load_by_name_with_their_experiment(name):
    codebook, experiment = Codebook.load(name), Experiment.load(DESIGNS / name / "experiment.yaml")
    assert codebook.used_power <= 1 + 1e-9
    stored, described = (_schema.flatten(document) for document in (codebook.experiment, experiment.describe()))
    kept = ("task.", "channel.", "link.", "train.", "seed")  # later releases may add keys
    assert all(described[key] == value for key, value in stored.items() if key.startswith(kept))


def test_bad_indices_and_samples_are_refused():
    codebook = Codebook(Task("sum", 2, 2), np.array([[[-1], [1]]]))
    for indices in ([0, 2], [0, -1], [0.5, 1], [0, 1, 1]):
        with pytest.raises(InputError, match="level indices"):
            codebook.encode(indices)
    with pytest.raises(InputError, match="finite"):
        codebook.decode([float("nan")])


@pytest.mark.parametrize("sharpness", [0.1, 30, 1e4])
@pytest.mark.parametrize("outputs", [1, 3])
def test_merged_steps_give_a_posterior_mean(sharpness, outputs):
    from scipy.special import softmax

    from learned_comp.codebook._tracing import trace

    rng = np.random.default_rng(0)
    x, rows, bias = rng.normal(size=(700, 2)), sharpness * rng.normal(size=(2, 400)), rng.normal(size=400)
    values = rng.normal(size=(400, outputs))
    program = trace(lambda x, point: (x @ rows + bias).softmax(1) @ values, 2)
    np.testing.assert_allclose(program(x), softmax(x @ rows + bias, 1) @ values, atol=1e-10)


@pytest.mark.parametrize("outliers", [0, 3])
def test_a_guard_that_is_zero_in_every_row_changes_no_result(outliers):
    from learned_comp.codebook._tracing import join, trace

    x, scales = np.random.default_rng(0).uniform(size=(50, 2)), np.array([1.0, 2.0, 3.0])
    x[:outliers, 0] += 5
    program = trace(lambda x, point: join([((x[:, 0:1] - 2).relu() + scales).log(), x[:, 1:2]]), 2)
    np.testing.assert_allclose(program(x), np.c_[np.log((x[:, :1] - 2).clip(0) + scales), x[:, 1]])


def test_a_product_step_multiplies_each_rows_matrices_also_when_spelt_out():
    from learned_comp.codebook import product, spelt_out, trace

    x = np.random.default_rng(0).normal(size=(5, 18))
    program = trace(lambda x, point: product(x[:, 0:6], x[:, 6:18], 2), 18)
    expected = np.einsum("nik,nkj->nij", x[:, :6].reshape(5, 2, 3), x[:, 6:].reshape(5, 3, 4)).reshape(5, 8)
    np.testing.assert_allclose(program(x), expected)
    np.testing.assert_allclose(spelt_out(program)(x), expected)
    for rows, columns in (4, 12), (2, 11), (0, 12), (1.5, 12):
        with pytest.raises(InputError, match="does not fit"):
            trace(lambda x, point, n=rows, m=columns: product(x[:, 0:6], x[:, 0:m], n), 18)(x)


def test_a_design_of_format_version_2_receives_as_it_did():
    folder = Path(__file__).parents[1] / "fixtures/v2/robust"
    heard = np.load(folder / "heard.npz")
    np.testing.assert_allclose(Codebook.load(folder).receive(heard["antennas"], heard["channel"]), heard["decided"])
