"""A real Flower run on loopback. Flower's pins conflict with ours, so `./run test` installs it in a folder apart."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FLOWER = Path(sys.prefix) / "flower"


@pytest.fixture
def environment(tmp_path, need):
    need("flwr", (FLOWER / "flwr").is_dir())
    paths = {"PYTHONPATH": FLOWER, "PATH": FLOWER / "bin"}
    first = {key: os.pathsep.join(filter(None, [str(path), os.environ.get(key)])) for key, path in paths.items()}
    quiet = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1", "NO_PROXY": "127.0.0.1"}
    return os.environ | first | quiet | {"FLWR_HOME": str(tmp_path)}


def free_ports(count):
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def wait_for(port):
    for _ in range(300):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.2)
    pytest.fail("the SuperLink did not start")


def test_the_example_converges_in_a_real_run(tmp_path, environment):
    link, *nodes = free_ports(3)
    (tmp_path / "config.toml").write_text(
        f'[superlink]\ndefault = "here"\n[superlink.here]\naddress = "127.0.0.1:{link}"\ninsecure = true\n'
    )
    with ExitStack() as running:

        def start(program, port, *options):
            line = [program, "--insecure", "--host", "127.0.0.1", "--port", str(port), *options]
            process = subprocess.Popen(line, env=environment, cwd=tmp_path, start_new_session=True)
            running.callback(process.wait)
            running.callback(os.killpg, process.pid, signal.SIGKILL)

        start("flower-superlink", link, "--disable-runtime-dependency-installation")
        wait_for(link)
        for port in nodes:
            start("flower-supernode", port, "--superlink", f"127.0.0.1:{link}")
        line = ["flwr", "run", ROOT / "examples/flower", "here", "--stream", "--run-config", "rounds=2"]
        done = subprocess.run(line, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    found = re.search(r"largest error ([\d.]+) after (\d+) resource elements", done.stdout)
    assert found, done.stdout + done.stderr
    assert 0 < float(found[1]) < 0.2 and found[2] == "40" and "resource-elements" in done.stdout


def test_failed_clients_weights_and_variances(tmp_path, environment):
    script = """
import numpy as np
from types import SimpleNamespace
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from learned_comp import Gaussian, Task, analog
from learned_comp.federated import OverTheAirFedAvg

def record(w, var):
    return ArrayRecord({"w": Array(np.float32([w, -w])), "var": Array(np.float32([1, var])), "n": Array(np.array(4))})

def reply(node, w, count):
    content = RecordDict({"arrays": record(w, 1e-3), "metrics": MetricRecord({"num-examples": count})})
    where, error = SimpleNamespace(src_node_id=node), SimpleNamespace(reason="gone")
    return SimpleNamespace(content=content, metadata=where, error=error, has_error=lambda: not count)

for snr_db in (80, -20):
    strategy = OverTheAirFedAvg(analog(Task("mean", 4, 255)), Gaussian(snr_db), seed=0, fraction_train=0.0)
    strategy.configure_train(1, record(100.0, 0.5), ConfigRecord(), None)
    for round in range(10):
        arrays, metrics = strategy.aggregate_train(round, [reply(0, 101, 1), reply(1, 99, 3), reply(2, 7, 0)])
        assert arrays["var"].numpy().min() > 0 and arrays["n"].numpy() == 4 and metrics["resource-elements"] == 4
        assert snr_db < 0 or np.allclose(arrays["w"].numpy(), [99.5, -99.5], atol=0.02)
    assert strategy.resource_elements == 40 and strategy.aggregate_train(1, [reply(2, 7, 0)]) == (None, None)
"""
    done = subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
