"""A reply of nearly 1 MiB, which is the most that a sidecar reads by default."""

import json
from statistics import median

from . import peers
from .lab import BOTH_CORES, Lab, Word, laboratory, progress
from .load import check_refuses, take_turns
from .report import Report
from .sidecars import enforcing
from .turns import Schedule, times

ROWS = 18_000
LAST_FIELD = """
api Rows = GET "/{file}" { call user = header "x-user" ret user = json "user" }
policy own { new u { call Rows(user = u) ret Rows(user = u) } }
"""
EVERY_ROW = """
api Rows = GET "/{file}" { call user = header "x-user" ret owners = each json "rows.*.owner" }
policy own { new u { call Rows(user = u) ret Rows(all owners = u) } }
"""


def load_flags(lab: Lab, rows: int, last_owner: str = "ann") -> list[Word]:
    """Writes a reply for the file service, and tells the load to ask for it."""
    owners = ["ann"] * (rows - 1) + [last_owner]
    listed = [{"id": n, "title": f"Note number {n}", "owner": owner} for n, owner in enumerate(owners)]
    file = lab.write("", json.dumps({"rows": listed, "user": last_owner}, separators=(",", ":")))
    return ["--path", f"/{file.name}", "--user", "ann", "--concurrency", 4]


def run(report: Report, schedule: Schedule) -> None:
    progress("A long list")
    with laboratory() as lab:
        service, flags = peers.file_service(lab), load_flags(lab, ROWS)
        policies = {"its last field": LAST_FIELD, "`all owners = u`": EVERY_ROW}
        proxies = [enforcing(lab, name, text, service) for name, text in policies.items()]
        cpu = [[turn.cpu for turn in own] for own in take_turns(schedule, [(proxy, flags) for proxy in proxies])]
        for proxy in proxies:
            proxy.check_satisfied()
            check_refuses(proxy, schedule.seconds, *load_flags(lab, ROWS, "bob"))
    rows = [[name, f"{median(own):,.0f}", times(own, cpu[0])] for name, own in zip(policies, cpu, strict=True)]
    report.table(f"A reply of {ROWS:,} rows in 1 MiB", ["policy on", "CPU µs", "against the last field"], rows)


def workers(report: Report, schedule: Schedule) -> None:
    """A small reply costs the load as much as the sidecar, so two cores could show nothing. This one costs it little."""
    progress("Two workers")
    with laboratory() as lab:
        lab.sidecar_cores = BOTH_CORES
        service, flags = peers.file_service(lab), load_flags(lab, ROWS)
        proxies = [enforcing(lab, str(count), EVERY_ROW, service, f"--workers={count}") for count in (1, 2)]
        one, two = take_turns(schedule, [(proxy, flags) for proxy in proxies])
        for proxy in proxies:
            proxy.check_satisfied()
    rows = [
        [name, f"{median(turn.rate for turn in own):,.0f}"]
        + [times([turn.rate for turn in own], [turn.rate for turn in one])]
        + [times([turn.cpu for turn in own], [turn.cpu for turn in one])]
        for name, own in (("1", one), ("2", two))
    ]
    head = ["workers", "requests a second", "against one", "CPU a request against one"]
    report.table("Two workers on that reply, beside the load on the same two cores", head, rows)
