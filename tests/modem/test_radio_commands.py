import subprocess
from pathlib import Path

import numpy as np
import pytest
import sigmf

import learned_comp as lc

ROOT = Path(__file__).parents[2]
READINGS = np.random.default_rng(0).integers(8, size=(600, 4))
SECRET = "0f5e-not-for-any-file"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("readings.csv", READINGS, "%d", ",", header="a,b,c,d", comments="")


def results(name="out.csv"):
    return np.genfromtxt(name, delimiter=",", names=True)


def assert_right(found, wanted=READINGS):
    assert np.mean(np.square(found["value"] - wanted.max(1))) < 0.05


def summed(command, *options, design="max-gaussian"):
    """The nodes' samples, added."""
    line = "transmit", design, "readings.csv", "--results", 200, "--format", "cf32", "--out", "tx", "--overwrite"
    status, _, said = command(*line, *options)
    assert status == 0, said
    return sum(np.fromfile(f"tx/node-{node}.cf32", np.complex64) for node in range(4))


def receive(command, *options, design="max-gaussian"):
    return command("receive", design, *options, "--results", 200, "--out", "out.csv", "--overwrite")


def test_sigmf_both_ways_with_a_key_that_reaches_no_file(command, monkeypatch):
    Path("key").write_text(SECRET + "\n")
    line = "max-mimo readings.csv --results 250 --antennas 2 --frame 7 --sample-rate 1e6 --key-file key --out tx"
    status, *said = command("transmit", *line.split())
    recordings = [sigmf.fromfile(f"tx/node-{node}") for node in range(4)]
    assert status == 0 and recordings[0].sample_rate == 1e6 and "150 spare" in said[0]
    links = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 2)))
    (np.stack([each.read_samples() for each in recordings], 1) @ links).astype(np.complex64).tofile("rx.sigmf-data")
    facts = {sigmf.DATATYPE_KEY: "cf32_le", sigmf.NUM_CHANNELS_KEY: 2}
    recording = sigmf.SigMFFile(data_file="rx.sigmf-data", global_info=facts)
    recording.tofile("rx")
    recording.tofile("packed.sigmf")
    line = "--results", 250, "--antennas", 2, "--frame", 7, "--out", "out.csv", "--overwrite"
    assert "these settings" in command("receive", "max-mimo", "rx.sigmf-meta", *line)[2]
    monkeypatch.setenv("LEARNED_COMP_KEY", SECRET)
    for name in "rx.sigmf-meta", "rx.sigmf-data", "rx", "packed.sigmf":
        said += command("receive", "max-mimo", name, *line)[1:]
        assert_right(results()[:600])
        assert set(results()["frame"]) == {7, 8, 9} and results()["intact"].all()
        Path("out.csv").rename("kept.csv")
    assert "give --antennas 2" in command("receive", "max-mimo", "rx", "--results", 250, "--out", "out.csv")[2]
    for flag in "--key", "--key-file":
        said += command("receive", "max-mimo", "rx", *line, flag, SECRET)[1:]
    written = [path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.name != "key"]
    assert SECRET not in "".join(said) and not any(SECRET.encode() in data for data in written)


def test_int16_from_a_twelve_bit_converter_and_one_nodes_own_column(command):
    for node in range(4):
        np.savetxt("own.txt", READINGS[:, node], "%d")
        line = f"max-gaussian own.txt --indices --node {node} --results 200 --format sc16 --out tx"
        assert command("transmit", *line.split())[0] == 0
    total = sum(np.fromfile(f"tx/node-{node}.ci16", "<i2").astype(float) for node in range(4))
    np.testing.assert_allclose(total / 32767, summed(command).view(np.float32), atol=1e-4)
    np.round(total / 64 + 9).astype("<i2").tofile("usrp_samples.dat")
    assert "--format" in receive(command, "usrp_samples.dat")[2]
    assert receive(command, "usrp_samples.dat", "--format", "ci16")[::2] == (0, "")
    assert_right(results())


def test_a_long_capture_decodes_by_table_as_a_short_one_does_exactly(command, monkeypatch):
    whole = summed(command)
    (whole + np.random.default_rng(0).normal(size=(len(whole), 2)).view(complex)[:, 0] * 0.02).astype("c8").tofile(
        "rx.cf32"
    )
    receive(command, "rx.cf32")
    exact = results()["value"]
    monkeypatch.setattr("learned_comp.codebook._decision_table.TABLE_PAYS", 100)
    monkeypatch.setattr("learned_comp.codebook._decision_table.TABLE_CELLS", 200)
    receive(command, "rx.cf32")
    assert 0 < np.mean(np.square(results()["value"] - exact)) < 0.01


def test_a_stored_frame_and_its_feedback_are_still_understood(command, monkeypatch):
    """Nodes in the field keep their software, so the frame's format is fixed."""
    monkeypatch.setenv("LEARNED_COMP_KEY", "fixture")
    stored = ROOT / "tests/fixtures/v3"
    assert command("receive", "sum-gaussian", stored / "frame.ci16", "--results", 8, "--out", "out.csv")[0] == 0
    assert results()["value"].round().tolist() == [4 * level for level in range(8)]
    summed(command, "--frame", 1, "--feedback", stored / "feedback.json", design="sum-gaussian")


def test_faults_of_a_capture_are_named_and_good_frames_kept(command):
    whole = summed(command)
    first, _, third = np.split(whole, 3)
    for capture, status, message, frames in [
        (whole[:-500], 0, "cut short", [0, 1]),
        (whole[:1500], 2, "cut short", []),
        (np.concatenate([first, third]), 0, "missing: 1", [0, 2]),
        (
            np.concatenate([first, first, whole[len(first) :]]),
            0,
            "passed over, as replayed or of other settings: 1",
            [0, 1, 2],
        ),
        (whole.view(np.float32).clip(-0.3, 0.3), 0, "clipped", [0, 1, 2]),
        (np.random.default_rng(0).normal(size=50_000).astype(np.float32), 2, "holds no frame", []),
        (whole[:0], 2, "holds no frame", []),
    ]:
        Path("out.csv").unlink(missing_ok=True)
        capture.tofile("rx.cf32")
        found, _, said = receive(command, "rx.cf32")
        assert found == status and message in said
        assert np.unique(results()["frame"]).tolist() == frames if frames else not Path("out.csv").exists()


def test_a_closed_loop_through_files(command, radios):
    air, period = radios.drawn(np.random.default_rng(0), 4, 1, profile=(0.95, 0.05), even=True), 10_000
    for first, more in (0, []), (3, ["--feedback", "feedback.json"]):
        summed(command, "--frame", first, "--period", period, *more)
        sent = [np.fromfile(f"tx/node-{node}.cf32", np.complex64) for node in range(4)]
        air.heard(sent, 1e-6, first * period).astype(np.complex64).tofile("rx.cf32")
        said = receive(command, "rx.cf32", "--frame", first, "--feedback", "feedback.json")[2]
        assert ("not aligned" in said) == (not more) == (not results()["aligned"].any())
    assert_right(results())
    line = "transmit", "max-gaussian", "readings.csv", "--out", "again", "--feedback", "feedback.json", "--frame"
    assert "must be a later one" in command(*line, 5)[2]
    Path("feedback.json").write_text(Path("feedback.json").read_text().replace("offset", "of"))
    assert "damaged" in command(*line, 6)[2] and not Path("again").exists()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("1,2,3\n4,5,6\n", "", "each of 4 nodes"),
        ("a,b,c,d\n1,5,3,2\n4,,6,1\n2,3,0,5\n", "--columns a,b,c,d", "line 3"),
        ("1,2,3,8\n", "--indices", "from 0 to 7"),
        ("1,2,3,4\n", "--format wav", "unknown --format"),
        ("1,2,3,4\n", "--format cf32 --sample-rate 1e6", "no effect"),
    ],
)
def test_bad_input_writes_nothing(command, table, options, message):
    Path("bad.csv").write_text(table)
    status, _, said = command("transmit", "max-gaussian", "bad.csv", "--out", "tx", *options.split())
    assert status == 2 and message in said and not Path("tx").exists()


def test_a_long_capture_is_read_in_pieces_with_numpy_alone(command, python, tmp_path):
    whole = summed(command, "--antennas", 1, design="max-mimo")
    with open("rx.cf32", "wb") as file:
        file.seek(8 * 3_000_000)
        whole.tofile(file)
    script = """
import runpy, sys, tracemalloc
class OnlyNumPy:
    def find_spec(self, name, path=None, target=None):
        if name.partition(".")[0] not in (*sys.stdlib_module_names, "numpy", "learned_comp", "safetensors"):
            raise ImportError(name)
sys.meta_path.insert(0, OnlyNumPy())
def run(line):
    sys.argv[1:] = line.split()
    runpy.run_module("learned_comp.modem", run_name="__main__")
run("transmit max-mimo readings.csv --format ci16 --out board")
tracemalloc.start()
run("receive max-mimo rx.cf32 --results 200 --antennas 1 --out out.csv")
assert tracemalloc.get_traced_memory()[1] < 20e6  # the capture has 24 MB
"""
    python(script, tmp_path)
    assert_right(results())


@pytest.mark.parametrize(("name", "antennas"), [("max-mimo", 1), ("separate", 2)])
def test_through_gnuradios_channel_model(command, gnuradio, name, antennas):
    channel = lc.Gaussian(15, fading=lc.Fading(rx_antennas=8, csi="node_pilots"))
    lc.separate(lc.Task("max", 4, 8), channel).save("separate")
    summed(command, "--antennas", antennas, design=name)
    files = [f"tx/node-{node}.cf32" for node in range(4)]
    line = [gnuradio, ROOT / "examples/gnuradio_channel.py", *files, "--out", "rx", "--antennas", str(antennas)]
    subprocess.run(line, check=True, timeout=120)
    captures = [f"rx-{antenna}.cf32" for antenna in range(antennas)]
    assert receive(command, *captures, "--antennas", antennas, design=name)[::2] == (0, "")
    assert_right(results())
    assert (results()["present"] == 4).all() and 14 < results()["snr_db"].mean() < 19
