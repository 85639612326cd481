"""Drives the load generator."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from .lab import BINARIES, LOAD_CORE, Proxy, Word, pinned


@dataclass
class Turn:
    # In microseconds. The CPU time is the proxy's, for one request.
    latencies: list[int]
    cpu: float
    refused: int


@dataclass
class Load:
    """Clients that stay connected to one proxy."""

    proxy: Proxy
    orders: IO[str]
    results: IO[str]

    def send(self, seconds: float, rate: int | None = None) -> Turn:
        before = self.proxy.cpu_seconds()
        print(json.dumps({"seconds": seconds, "rate": rate}), file=self.orders, flush=True)
        line = self.results.readline()
        spent = self.proxy.cpu_seconds() - before
        if not line:
            raise SystemExit(f"the load on {self.proxy.name} failed")
        result = json.loads(line)
        return Turn(result["latencies"], spent * 1e6 / len(result["latencies"]), result["refused"])

    def turn(self, seconds: float, rate: int | None = None) -> Turn:
        """Every response has to be right."""
        turn = self.send(seconds, rate)
        if turn.refused:
            raise SystemExit(f"{self.proxy.name} refused requests that conform")
        self.proxy.served += len(turn.latencies)
        return turn


@contextmanager
def connected(proxy: Proxy, *args: Word) -> Iterator[Load]:
    command = pinned(LOAD_CORE, [BINARIES / "safenom-bench", "load", f"127.0.0.1:{proxy.port}", *args])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdin and process.stdout
        try:
            yield Load(proxy, process.stdin, process.stdout)
        except BaseException:
            process.kill()
            raise


def check_refuses(proxy: Proxy, seconds: float, *args: Word) -> int:
    """Returns how many violating requests were sent."""
    with connected(proxy, "--user", "mallory", *args) as load:
        turn = load.send(seconds)
    if turn.refused != len(turn.latencies):
        raise SystemExit(f"{proxy.name} let a violation through")
    return turn.refused
