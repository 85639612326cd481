"""One connection for each request, which costs a proxy an accept, a dial, and with TLS a handshake."""

from collections import defaultdict
from dataclasses import replace
from statistics import median

from . import peers
from .compare import Samples, ratio
from .lab import Word, laboratory, progress
from .load import take_turns
from .peers import Leg
from .report import Report
from .sidecars import BODY, safenom
from .turns import Schedule


def run(report: Report, schedule: Schedule, *, tls: bool) -> None:
    title = "A connection for each request" + (", mutual TLS" if tls else "")
    samples: dict[str, Samples] = defaultdict(Samples)
    for number in range(1, schedule.starts + 1):
        progress(f"{title}: start {number} of {schedule.starts}")
        with laboratory() as lab:
            leg = Leg(False, peers.service(lab, False), peers.certificates(lab.folder) if tls else None)
            proxies = [start(lab, leg) for start in (peers.envoy, peers.nginx, peers.haproxy)]
            proxies.append(safenom(lab, leg, BODY))
            args: list[Word] = ["--reconnect", "--concurrency", 16]
            args += ["--tls", lab.folder] if tls else []
            turns = take_turns(replace(schedule, starts=1), [(proxy, args) for proxy in proxies])
            for proxy, own_turns in zip(proxies, turns, strict=True):
                samples[proxy.name].cpu.extend(turn.cpu for turn in own_turns)
            proxies[-1].check_satisfied()
    rows = [
        [name, f"{1e6 / median(own.cpu):,.0f}", ratio(samples["Envoy"], own), ratio(samples["nginx"], own)]
        for name, own in sorted(samples.items())
    ]
    report.table(title, ["", "requests a CPU-second", "against Envoy", "against nginx"], rows)
