"""Drives the load generator."""

import json
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO

from .lab import BINARIES, LOAD_CORE, Proxy, Word, pinned
from .turns import Schedule, shuffled


@dataclass
class Turn:
    # In microseconds. The CPU time is the proxy's, for one request.
    latencies: list[int]
    cpu: float
    refused: int
    # Requests a second, by the clock.
    rate: float


@dataclass
class Load:
    """Clients that stay connected to one proxy."""

    proxy: Proxy
    orders: IO[str]
    results: IO[str]

    def send(self, seconds: float, rate: int | None = None) -> Turn:
        before, begun = self.proxy.cpu_seconds(), time.monotonic()
        print(json.dumps({"seconds": seconds, "rate": rate}), file=self.orders, flush=True)
        line = self.results.readline()
        elapsed, spent = time.monotonic() - begun, self.proxy.cpu_seconds() - before
        if not line:
            raise SystemExit(f"the load on {self.proxy.name} failed")
        result = json.loads(line)
        requests = len(result["latencies"])
        return Turn(result["latencies"], spent * 1e6 / requests, result["refused"], requests / elapsed)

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


def take_turns(schedule: Schedule, contenders: Sequence[tuple[Proxy, Sequence[Word]]]) -> list[list[Turn]]:
    """The turns of each proxy, under a load with the flags beside it. The first one warms up, and is left out."""
    turns: list[list[Turn]] = [[] for _ in contenders]
    with ExitStack() as stack:
        loads = [stack.enter_context(connected(proxy, *args)) for proxy, args in contenders]
        for load, own in shuffled(list(zip(loads, turns, strict=True)), 1 + schedule.starts * schedule.rounds):
            own.append(load.turn(schedule.seconds))
    return [own[1:] for own in turns]


def check_refuses(proxy: Proxy, seconds: float, *args: Word) -> int:
    """Returns how many violating requests were sent. They are `mallory`'s, unless `args` name a user."""
    with connected(proxy, *([] if "--user" in args else ["--user", "mallory"]), *args) as load:
        turn = load.send(seconds)
    if turn.refused != len(turn.latencies):
        raise SystemExit(f"{proxy.name} let a violation through")
    return turn.refused
