"""Many requests through two sidecars, some of which violate and some of whose clients hang up."""

import time
from pathlib import Path

from . import peers
from .lab import laboratory, progress
from .load import check_refuses, connected
from .report import Report
from .sidecars import BODY, safenom

SAMPLES = 5


def run(report: Report, requests: int, seconds: float) -> None:
    with laboratory() as lab:
        callee = safenom(lab, peers.Leg(False, peers.service(lab, False)), BODY)
        caller = safenom(lab, peers.Leg(False, callee.port), BODY, as_egress=True)
        sent, samples = 0, []
        for number in range(1, SAMPLES + 1):
            goal = max(requests * number // SAMPLES, sent + 1)
            while sent < goal:
                with connected(caller, "--hang-up") as load:
                    sent += len(load.turn(seconds).latencies)
                sent += check_refuses(caller, seconds / 10)
            progress(f"Soak: {sent:,} of {requests:,} requests")
            deadline = time.monotonic() + 60
            while any(
                each.metric("safenom_held_requests") + each.metric("safenom_requests_in") for each in (caller, callee)
            ):
                if time.monotonic() > deadline:
                    raise SystemExit("requests stay held")
                time.sleep(0.05)
            descriptors = sum(len(list(Path(f"/proc/{pid}/fd").iterdir())) for pid in caller.pids + callee.pids)
            samples.append((sent, caller.megabytes() + callee.megabytes(), descriptors))
    rows = [[f"{sent:,}", f"{memory:.1f}", str(descriptors)] for sent, memory, descriptors in samples]
    report.table("Soak", ["requests", "RSS MB of both sidecars", "their descriptors"], rows)
    (_, first_memory, first_descriptors), (_, last_memory, last_descriptors) = samples[1], samples[-1]
    # Each sidecar may come to keep one more connection for each of the 64 clients.
    if last_memory > first_memory * 1.25 or last_descriptors > first_descriptors + 3 * 64:
        raise SystemExit("memory or descriptors grow")
