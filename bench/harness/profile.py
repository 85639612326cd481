"""Where the CPU of a whole hop goes, with and without a policy."""

import re
import signal
import subprocess
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from . import peers
from .compare import whole_hop
from .lab import LOAD_CORE, Lab, Proxy, laboratory, pinned, progress
from .load import connected
from .report import Report
from .sidecars import BODY, NONE, safenom
from .turns import Schedule, shuffled

# A function belongs to the first part that matches its name.
PARTS = {
    "The kernel": r"^\[k\]",
    "Header maps, and parsing and writing heads": r"http::header|HeaderCaseMap|h1::role|httparse|hpack|frame::headers",
    "Allocating and copying": r"\bmi_|_mi_|__mem|bytes::|raw_vec",
    "BLAKE3": r"blake3",
    "Encoding the state and the handle": r"sidecar::wire|base64",
    "Reading fields": r"sidecar::extract|monitor::reading|serde|prost|memchr|policy_lang::(value|text)",
    "Stepping the machines": r"policy_lang::(policy|machine)",
    "Recognising, holding and judging": r"sidecar::(monitor|judge)|policy_lang|arc_swap|rand|chacha",
    "The rest of hyper, h2, tokio and `net`": r"",
}
CALLGRIND = ["valgrind", "--tool=callgrind", "--cache-sim=yes", "--compress-strings=no"]


def hop(lab: Lab, leg: peers.Leg, kind: str) -> Proxy:
    return whole_hop(lab, leg, partial(safenom, kind=kind), partial(safenom, kind=kind, as_egress=True))


def samples_by_part(data: Path) -> Counter[str]:
    command = ["perf", "report", "-i", str(data), "--stdio", "--quiet", "--fields", "sample,sym"]
    parts: Counter[str] = Counter()
    for count, symbol in re.findall(r"(?m)^ *(\d+) +(.*)", subprocess.check_output(command, text=True)):
        parts[next(part for part, pattern in PARTS.items() if re.search(pattern, symbol))] += int(count)
    return parts


def microseconds(schedule: Schedule, grpc: bool) -> list[dict[str, float]]:
    """Of each part for one request: with no policy, and with one."""
    with laboratory() as lab, ExitStack() as stack:
        leg = peers.Leg(grpc, peers.service(lab, grpc))
        proxies = [hop(lab, leg, kind) for kind in (NONE, BODY)]
        loads = [stack.enter_context(connected(proxy, *leg.load_flags())) for proxy in proxies]
        files, cpu_before = [lab.write(".perf", "") for _ in proxies], [proxy.cpu_seconds() for proxy in proxies]
        recorders = []
        for proxy, file in zip(proxies, files, strict=True):
            pids = ",".join(map(str, proxy.pids))
            command = ["perf", "record", "--quiet", "-e", "cpu-clock", "-o", str(file), "-p", pids]
            recorders.append(subprocess.Popen(pinned(LOAD_CORE, command)))
        lab.processes += recorders
        for load in shuffled(loads, 2 * schedule.starts * schedule.rounds):
            load.turn(schedule.seconds)
        results = []
        for proxy, file, recorder, before in zip(proxies, files, recorders, cpu_before, strict=True):
            recorder.send_signal(signal.SIGINT)
            recorder.wait()
            parts, each = samples_by_part(file), (proxy.cpu_seconds() - before) * 1e6 / proxy.served
            if not parts["The kernel"]:
                raise SystemExit("perf saw nothing of the kernel: run as root, or lower kernel.perf_event_paranoid")
            results.append({part: each * parts[part] / parts.total() for part in PARTS} | {"All": each})
        return results


def counts_in(dump: str) -> Counter[str]:
    names, totals = (re.findall(rf"(?m)^{key}: (.*)", dump)[0].split() for key in ("events", "totals"))
    events = Counter(dict(zip(names, map(int, totals), strict=False)))

    def calls(function: str) -> int:
        return sum(map(int, re.findall(rf"(?m)^cfn=(?:{function})(?:'\d+)?\ncalls=(\d+)", dump)))

    return Counter(
        {
            "Instructions outside the kernel": events["Ir"],
            "Misses of a simulated 32 KiB instruction cache": events["I1mr"],
            "System calls": calls("send|recv|read|write|writev|epoll_wait"),
            "Allocations": calls("mi_(?:malloc|zalloc|realloc)_aligned"),
        }
    )


def counts(schedule: Schedule, grpc: bool, kind: str) -> dict[str, float]:
    """For one request."""
    with laboratory() as lab:
        leg = peers.Leg(grpc, peers.service(lab, grpc))
        lab.around_sidecars = [*CALLGRIND, "--I1=32768,8,64", f"--callgrind-out-file={lab.folder}/callgrind.%p"]
        proxy, seconds = hop(lab, leg, kind), 2 * schedule.rounds * schedule.seconds
        control = partial(subprocess.run, check=True, capture_output=True)
        with connected(proxy, *leg.load_flags()) as load:
            load.turn(seconds)
            control(["callgrind_control", "--zero", *map(str, proxy.pids)])
            requests = len(load.turn(seconds).latencies)
            control(["callgrind_control", "--dump", *map(str, proxy.pids)])
        dumps = (counts_in((lab.folder / f"callgrind.{pid}.1").read_text()) for pid in proxy.pids)
        return {name: count / requests for name, count in sum(dumps, Counter()).items()}


def run(report: Report, schedule: Schedule) -> None:
    def rows(pairs: list[list[dict[str, float]]]) -> list[list[str]]:
        def cell(figure: float) -> str:
            return f"{figure:z,.{0 if figure > 999 else 1}f}"

        return [
            [name, *(cell(figure) for bare, own in pairs for figure in (bare[name], own[name] - bare[name]))]
            for name in pairs[0][0]
        ]

    head = ["", "HTTP/1.1, no policy", "added by the policy", "gRPC, no policy", "added by the policy"]
    progress("Sampling with perf")
    report.table("CPU µs of a whole hop", head, rows([microseconds(schedule, grpc) for grpc in (False, True)]))
    progress("Counting with callgrind")
    counted = [[counts(schedule, grpc, kind) for kind in (NONE, BODY)] for grpc in (False, True)]
    report.table("Counts for a whole hop", head, rows(counted))
