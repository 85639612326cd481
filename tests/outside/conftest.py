"""Starts real processes for the tests that need outside programs."""

import json
import os
import queue
import socket
import subprocess
import threading
import time
import urllib.request
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BINARIES = Path(os.environ.get("TEST_BINARIES", ROOT / "target" / "debug"))
DEADLINE = 30
# Test traffic must not go through a proxy that the machine has set.
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
CLEAN_ENV = {
    name: value
    for name, value in os.environ.items()
    if not name.lower().endswith("_proxy") and not name.startswith("SAFENOM_")
}


def wait_for(condition, what):
    end = time.monotonic() + DEADLINE
    while not (result := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port):
    def accepts():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_for(accepts, f"port {port}")


def metric_sum(page, name, **labels):
    """The sum of the series of `name` that have `labels`."""
    wanted = [f'{key}="{value}"' for key, value in labels.items()]
    lines = [line for line in page.splitlines() if line.startswith((name + "{", name + " "))]
    return sum(float(line.split()[-1]) for line in lines if all(label in line for label in wanted))


class Sidecar:
    """A running `safenom-proxy`. `ingress`, `egress` and `admin` are `host:port`."""

    def __init__(self, process):
        self.process = process
        self.log = []
        self._ready = queue.Queue()
        threading.Thread(target=self._read_log, daemon=True).start()
        assert self._ready.get(timeout=DEADLINE), f"the sidecar did not start: {self.log}"

    def _read_log(self):
        for text in self.process.stderr:
            line = json.loads(text) if text.startswith("{") else {"message": text}
            self.log.append(line)
            if line["message"] == "listening":
                setattr(self, line["listener"], line["address"])
            elif line["message"] == "ready":
                self._ready.put(True)
        self._ready.put(False)

    def metrics(self):
        return DIRECT.open(f"http://{self.admin}/metrics", timeout=DEADLINE).read().decode()

    def metric(self, name, **labels):
        return metric_sum(self.metrics(), name, **labels)


@pytest.fixture
def spawn():
    """Like `subprocess.Popen`, and stops the process when the test ends."""
    processes = []

    def start(command, env=None, **options):
        processes.append(subprocess.Popen([str(word) for word in command], env=CLEAN_ENV | (env or {}), **options))
        return processes[-1]

    yield start
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            process.wait(timeout=3)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@pytest.fixture
def sidecar(spawn, tmp_path):
    """Starts a sidecar on free ports. `policy` is a path, or the text of a file."""
    key = tmp_path / "mesh.key"
    key.write_text(os.urandom(32).hex())

    started = []

    def start(policy, *flags, **options):
        if isinstance(policy, str):
            path = tmp_path / f"{os.urandom(4).hex()}.snom"
            path.write_text(policy)
            policy = path
        defaults = {f"SAFENOM_{listener}": "127.0.0.1:0" for listener in ("LISTEN", "EGRESS", "ADMIN")}
        defaults |= {"SAFENOM_KEY_FILE": str(key), "SAFENOM_GRACE": "1s"}
        command = [BINARIES / "safenom-proxy", "--policy", policy, *flags]
        started.append(spawn(command, env=defaults, stderr=subprocess.PIPE, text=True, **options))
        return Sidecar(started[-1])

    yield start
    # An orderly stop would wait for clients that may still come.
    for process in started:
        process.kill()
