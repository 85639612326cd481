"""The paper's two experiments: the size of its policies, and the latency that they add to call trees."""

import json
import subprocess
from itertools import product
from statistics import median

from . import sidecars
from .lab import BINARIES, DEBUG, LOAD_CORE, POLICIES, Proxy, free_port, laboratory, progress
from .load import Turn, connected
from .report import Report
from .turns import Schedule, median_and_margin, shuffled

# States, transitions and levels in Table 1, and whether the paper leaves the policy's text to be guessed.
TABLE_1 = {
    "eu_data": (5, 17, 0, False),
    "ci_cd": (10, 33, 1, False),
    "trace_id": (10, 21, 1, False),
    "encryption": (15, 26, 2, True),
    "key": (17, 16, 2, False),
    "session_auth": (10, 10, 2, True),
    "three_levels": (12, 11, 3, True),
}


def sizes(report: Report) -> None:
    command = [str(DEBUG / "safenom"), "check", str(POLICIES / "paper.snom"), "--format", "json"]
    rows = []
    for own in json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["policies"]:
        *theirs, is_reconstructed = TABLE_1[own["name"]]
        pairs = [f"{own[key]} ({n})" for key, n in zip(("states", "transitions", "registers"), theirs, strict=True)]
        rows.append([own["name"] + (", reconstructed" if is_reconstructed else ""), *pairs, str(own["header_bytes"])])
    head = ["policy", "states", "transitions", "levels", "header bytes"]
    report.table("The paper's policies, with its figures in brackets", head, rows)


def trees(report: Report, schedule: Schedule) -> None:
    with laboratory() as lab:
        proxies = []
        for policy in (lab.write(".snom", ""), POLICIES / "tree.snom"):
            service, ingress, egress = free_port(), free_port(), free_port()
            addresses = [f"127.0.0.1:{port}" for port in (service, egress)]
            lab.start(LOAD_CORE, service, BINARIES / "safenom-bench", "tree-service", *addresses)
            flags = [f"--upstream={addresses[0]}", f"--route=service=127.0.0.1:{ingress}"]
            pid, admin = sidecars.start(lab, policy, ingress, egress, *flags)
            proxies.append(Proxy(policy.name, ingress, [pid], admin))
        lab.keep_cores_awake()
        rows, cpu_by_calls = [], {}
        for depth, fan_out in product(range(2, 6), range(1, 5)):
            progress(f"Call trees: depth {depth}, fan-out {fan_out}")
            calls = sum(fan_out**level for level in range(depth + 1))
            args = ["--concurrency", "1", "--path", f"/tree/{depth}/{fan_out}"]
            turns: dict[str, list[Turn]] = {proxy.name: [] for proxy in proxies}
            with connected(proxies[0], *args) as first, connected(proxies[1], *args) as second:
                for load in shuffled([first, second], schedule.rounds):
                    turns[load.proxy.name].append(load.turn(schedule.seconds))
            pairs = list(zip(*turns.values(), strict=True))
            bare = median(median(without.latencies) for without, _ in pairs)
            added = [(median(b.latencies) - median(a.latencies), b.cpu - a.cpu) for a, b in pairs]
            each = [median_and_margin([cost / calls for cost in costs]) for costs in zip(*added, strict=True)]
            cells = [f"{bare / 1000:.2f}", *(f"{middle:.1f} ± {margin:.1f}" for middle, margin in each)]
            rows.append([str(depth), str(fan_out), f"{calls:,}", *cells])
            cpu_by_calls[calls], _ = each[1]
        proxies[1].check_satisfied()
        if proxies[1].metric("safenom_orphan_calls_total") or proxies[1].metric("safenom_violations_total"):
            raise SystemExit("the trees were not followed as a whole")
    head = ["depth", "fan-out", "calls", "ms with no policy", "latency added a call, µs", "CPU added a call, µs"]
    report.table("Call trees", head, rows)
    report.plot("Call trees", "CPU µs added a call", {f"{n:,} calls": cpu for n, cpu in sorted(cpu_by_calls.items())})
