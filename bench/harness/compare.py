"""SafeNom beside the other proxies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import median

from . import peers
from .lab import Lab, Proxy, Word, laboratory, progress
from .peers import Leg
from .report import Report
from .sidecars import BODY, KINDS, NONE, safenom

RATE = 2000
Start = Callable[[Lab, Leg], Proxy]


def whole_hop(lab: Lab, leg: Leg, callee: Start, caller: Start) -> Proxy:
    second = callee(lab, leg)
    first = caller(lab, replace(leg, upstream=second.port, tls_in=None, tls_out=leg.tls_in))
    return replace(first, pids=first.pids + second.pids)


def contenders(lab: Lab, leg: Leg, hop: bool) -> list[Proxy]:
    if not hop:
        others = [start(lab, leg) for start in (peers.envoy, peers.nginx, peers.haproxy)]
        return others + [safenom(lab, leg, kind) for kind in KINDS]
    pairs: list[tuple[Start, Start]] = [(peers.envoy, peers.envoy)]
    pairs += [(partial(safenom, kind=kind), partial(safenom, kind=kind, as_egress=True)) for kind in (NONE, BODY)]
    return [whole_hop(lab, leg, callee, caller) for callee, caller in pairs]


def run(report: Report, rounds: int, seconds: float, *, grpc: bool, tls: bool, hop: bool) -> None:
    title = f"{'Egress and ingress' if hop else 'One proxy'}, {'gRPC' if grpc else 'HTTP/1.1'}"
    title += ", mutual TLS" if tls else ""
    with laboratory() as lab:
        leg = Leg(grpc, peers.service(lab, grpc), peers.certificates(lab.folder) if tls else None)
        proxies = contenders(lab, leg, hop)
        args: list[Word] = ["--grpc"] if grpc else []
        args += ["--tls", lab.folder] if tls and not hop else []
        samples: dict[str, list[dict[str, float]]] = {proxy.name: [] for proxy in proxies}
        for number in range(rounds + 1):
            progress(f"{title}: " + (f"round {number} of {rounds}" if number else "warming up"))
            # Each round starts with another proxy, so that none always follows the same one.
            for proxy in proxies[number % len(proxies) :] + proxies[: number % len(proxies)]:
                cpu, memory = proxy.load("--seconds", seconds, *args)["cpu"], proxy.megabytes()
                paced = proxy.load("--seconds", seconds, "--rate", RATE, "--concurrency", 16, *args)
                samples[proxy.name] += [paced | {"cpu": cpu, "memory": memory}] if number else []
        for proxy in (proxy for proxy in proxies if proxy.admin):
            proxy.check_satisfied()
            proxy.check_refuses("--seconds", 0.05, *args)

    def middle(name: str, key: str) -> float:
        return median(sample[key] for sample in samples[name])

    def against(name: str, other: str) -> str:
        """Taken round by round, since the machine's speed drifts."""
        pairs = zip(samples[other], samples[name], strict=True)
        return f"{median(theirs['cpu'] / own['cpu'] for theirs, own in pairs):.2f}×"

    bases = [name for name in ("Envoy", "nginx", f"SafeNom, {NONE}") if name in samples]
    rows = [
        [name, f"{1e6 / middle(name, 'cpu'):,.0f}"]
        + [against(name, base) for base in bases]
        + [f"{middle(name, 'p50'):.0f}", f"{middle(name, 'p99'):.0f}", f"{middle(name, 'memory'):.1f}"]
        for name in samples
    ]
    ratios = [f"against {base.removeprefix('SafeNom, ')}" for base in bases]
    report.table(title, ["", "requests a CPU-second", *ratios, "p50 µs", "p99 µs", "RSS MB"], rows)
    report.plot(title, "requests a CPU-second", {name: 1e6 / middle(name, "cpu") for name in samples})
