"""Processes and ports."""

import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[2]
POLICIES = ROOT / "bench" / "policies"
# `BENCH_BINARIES` names one folder that stands for all three builds.
BINARIES, OPTIMISED, DEBUG = (
    Path(os.environ.get("BENCH_BINARIES", ROOT / "target" / build)) for build in ("release", "optimised", "debug")
)
# Proxies have one core to themselves. The load and the services share another.
LOAD_CORE, PROXY_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
BOTH_CORES = f"{LOAD_CORE},{PROXY_CORE}"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
Word = str | int | float | Path

_given_ports: set[int] = set()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
    if port in _given_ports:
        return free_port()
    _given_ports.add(port)
    return port


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def pinned(core: int | str, command: Sequence[Word]) -> list[str]:
    return ["taskset", "-c", str(core), *map(str, command)]


def uncache(program: Path) -> None:
    """A file that was just written is cached in large pieces, and all of each counts once a process touches it."""
    with program.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@dataclass
class Proxy:
    """One proxy, or the two of a whole hop."""

    name: str
    port: int
    pids: list[int]
    # Of the sidecar that starts executions, if a policy applies.
    admin: int | None = None
    served: int = field(default=0, init=False)

    def cpu_seconds(self) -> float:
        tasks = (task for pid in self.pids for task in Path(f"/proc/{pid}/task").iterdir())
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

    def megabytes(self, kind: str = "VmRSS") -> float:
        lines = (line for pid in self.pids for line in Path(f"/proc/{pid}/status").read_text().splitlines())
        return sum(int(line.split()[1]) for line in lines if line.startswith(f"{kind}:")) * 1024 / 1e6

    def metric(self, start: str, label: str = "") -> int:
        lines = DIRECT.open(f"http://127.0.0.1:{self.admin}/metrics").read().decode().splitlines()
        return sum(int(line.split()[-1]) for line in lines if line.startswith(start) and label in line)

    def check_satisfied(self, policies: int = 1) -> None:
        if self.admin and self.metric("safenom_executions_total", '"satisfied"') != policies * self.served:
            raise SystemExit(f"{self.name} did not judge every request")


class Lab:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: list[subprocess.Popen[bytes]] = []
        self.around_sidecars: list[Word] = []
        self.sidecar_cores: int | str = PROXY_CORE

    def write(self, suffix: str, text: str) -> Path:
        path = self.folder / f"{os.urandom(4).hex()}{suffix}"
        path.write_text(text)
        return path

    def keep_cores_awake(self) -> None:
        """A virtual core that has gone idle can take milliseconds to wake, which would be every proxy's tail."""
        for core in {LOAD_CORE, PROXY_CORE}:
            spin = pinned(core, ["chrt", "--idle", 0, "sh", "-c", "while kill -0 $PPID; do :; done"])
            self.processes.append(subprocess.Popen(spin))

    def start(self, core: int | str, port: int, *command: Word) -> int:
        """Returns the process id, once `port` is open."""
        log = self.write(".log", "")
        with log.open("w") as output:
            self.processes.append(subprocess.Popen(pinned(core, command), stdout=output, stderr=output))
        deadline = time.monotonic() + 60
        while self.processes[-1].poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return self.processes[-1].pid
            time.sleep(0.02)
        raise SystemExit(f"{command[0]} did not start:\n{log.read_text()}")


@contextmanager
def laboratory() -> Iterator[Lab]:
    with TemporaryDirectory() as folder:
        lab = Lab(Path(folder))
        try:
            yield lab
        finally:
            for process in lab.processes:
                process.kill()
                process.wait()
