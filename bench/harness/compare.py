"""SafeNom beside the other proxies."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import median

from . import peers
from .lab import Lab, Proxy, laboratory, progress
from .load import check_refuses, connected
from .peers import Leg
from .report import Report
from .sidecars import BODY, KINDS, NONE, ONE_HEADER, PLAIN, safenom
from .turns import Schedule, percentile, shuffled, times

RATE, PACED_CLIENTS = 2000, 16
DIRECT = "no proxy"
NAMES = ["Envoy", "nginx", "HAProxy", *(f"SafeNom, {kind}" for kind in KINDS)]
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
    for kind in (NONE, BODY, ONE_HEADER, PLAIN):
        pairs.append((partial(safenom, kind=kind), partial(safenom, kind=kind, as_egress=True)))
    return [whole_hop(lab, leg, callee, caller) for callee, caller in pairs]


@dataclass
class Samples:
    """Of one contender. `cpu` has a figure for each round, and the megabytes one for each start."""

    cpu: list[float] = field(default_factory=list)
    latencies: list[int] = field(default_factory=list)
    resident: list[float] = field(default_factory=list)
    private: list[float] = field(default_factory=list)


def measure(lab: Lab, samples: dict[str, Samples], schedule: Schedule, *, grpc: bool, tls: bool, hop: bool) -> None:
    leg = Leg(grpc, peers.service(lab, grpc), peers.certificates(lab.folder) if tls else None)
    proxies = contenders(lab, leg, hop)
    plain = leg.load_flags()
    args = plain + (["--tls", lab.folder] if tls and not hop else [])
    with ExitStack() as stack:
        loads = [stack.enter_context(connected(proxy, *args)) for proxy in proxies]
        for load in loads:
            load.turn(4 * schedule.seconds)
        for load in shuffled(loads, schedule.rounds):
            samples[load.proxy.name].cpu.append(load.turn(schedule.seconds).cpu)
        for proxy in proxies:
            samples[proxy.name].resident.append(proxy.megabytes())
            samples[proxy.name].private.append(proxy.megabytes("RssAnon"))
    lab.keep_cores_awake()
    with ExitStack() as stack:
        targets = [(proxy, args) for proxy in proxies] + [(Proxy(DIRECT, leg.upstream, []), plain)]
        loads = [stack.enter_context(connected(proxy, "--concurrency", PACED_CLIENTS, *own)) for proxy, own in targets]
        for load in loads:
            load.turn(schedule.seconds, RATE)
        for load in shuffled(loads, schedule.rounds):
            samples[load.proxy.name].latencies.extend(load.turn(schedule.seconds, RATE).latencies)
    for proxy in (proxy for proxy in proxies if proxy.admin):
        proxy.check_satisfied()
        check_refuses(proxy, schedule.seconds, *args)


def ratio(theirs: Samples, own: Samples) -> str:
    return "1" if theirs is own else times(theirs.cpu, own.cpu)


def latencies(own: Samples) -> list[str]:
    return [f"{percentile(own.latencies, percent):,}" for percent in (50, 90, 99)]


def run(report: Report, schedule: Schedule, *, grpc: bool, tls: bool, hop: bool) -> None:
    title = f"{'Egress and ingress' if hop else 'One proxy'}, {'gRPC' if grpc else 'HTTP/1.1'}"
    title += ", mutual TLS" if tls else ""
    samples: dict[str, Samples] = defaultdict(Samples)
    for number in range(1, schedule.starts + 1):
        progress(f"{title}: start {number} of {schedule.starts}")
        with laboratory() as lab:
            measure(lab, samples, schedule, grpc=grpc, tls=tls, hop=hop)

    direct = samples.pop(DIRECT)
    rates = {name: 1e6 / median(samples[name].cpu) for name in NAMES if name in samples}
    bases = [name for name in ("Envoy", "nginx", "HAProxy", f"SafeNom, {NONE}") if name in samples]
    rows = [
        [name, f"{rate:,.0f}", *(ratio(samples[base], samples[name]) for base in bases)]
        + [*latencies(samples[name]), f"{max(samples[name].resident):.1f} ({max(samples[name].private):.1f})"]
        for name, rate in rates.items()
    ]
    rows.append([DIRECT, "", *("" for _ in bases), *latencies(direct), ""])
    ratios = [f"against {base.removeprefix('SafeNom, ')}" for base in bases]
    report.table(title, ["", "requests a CPU-second", *ratios, "p50 µs", "p90 µs", "p99 µs", "RSS (private) MB"], rows)
    report.plot(title, "requests a CPU-second", rates)
