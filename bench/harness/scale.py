"""Time and memory at a usual size of the job, and at ten times that."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from . import lists, peers
from .lab import Lab, Word, laboratory, progress
from .load import take_turns
from .report import Report
from .sidecars import enforcing
from .turns import Schedule, times

FIELDS = '{ call user = header "x-user" ret user = json "user" }'


@dataclass
class Job:
    policies: str
    service: int
    load_flags: list[Word]


def api(name: str, path: str) -> str:
    return f'api {name} = GET "{path}" {FIELDS}\n'


def policy(name: str, about: str) -> str:
    return f"policy {name} {{ new u {{ call {about}(user = u) ret {about}(user = u) }} }}\n"


OWN = api("User", "/user") + policy("own", "User")


def connections(lab: Lab, count: int) -> Job:
    return Job(OWN, peers.service(lab, False), ["--concurrency", count])


def apis(lab: Lab, count: int) -> Job:
    others = "".join(api(f"Other{n}", f"/other{n}/{{id}}") for n in range(count - 1))
    return Job(others + OWN, peers.service(lab, False), [])


def other_policies(lab: Lab, count: int) -> Job:
    others = "".join(api(f"Other{n}", f"/other{n}/{{id}}") + policy(f"other{n}", f"Other{n}") for n in range(count))
    return Job(others + OWN, peers.service(lab, False), [])


def policies_on_one_api(lab: Lab, count: int) -> Job:
    return Job(OWN + "".join(policy(f"own{n}", "User") for n in range(count - 1)), peers.service(lab, False), [])


def elements(lab: Lab, count: int) -> Job:
    return Job(lists.EVERY_ROW, peers.file_service(lab), lists.load_flags(lab, count))


def row(schedule: Schedule, name: str, make: Callable[[Lab, int], Job], usual: int) -> list[str]:
    progress(f"Ten times the {name}")
    counts, contenders, starts = (usual, 10 * usual), [], []
    with laboratory() as lab:
        for count in counts:
            job, begun = make(lab, count), time.monotonic()
            contenders.append((enforcing(lab, f"{count} {name}", job.policies, job.service), job.load_flags))
            starts.append(time.monotonic() - begun)
        small, large = ([turn.cpu for turn in own] for own in take_turns(schedule, contenders))
        peaks = [proxy.megabytes("VmHWM") for proxy, _ in contenders]
        for (proxy, _), count in zip(contenders, counts, strict=True):
            proxy.check_satisfied(count if make is policies_on_one_api else 1)
    pairs = [(counts, ",d"), ((median(small), median(large)), ",.0f"), (peaks, ".1f"), (starts, ".2f")]
    cells = [f"{first:{form}} and {second:{form}}" for (first, second), form in pairs]
    return [name, *cells, times(large, small)]


def run(report: Report, schedule: Schedule, usual_connections: int) -> None:
    jobs = [
        ("connections", connections, usual_connections),
        ("APIs", apis, 200),
        ("policies on other APIs", other_policies, 50),
        ("policies on this API", policies_on_one_api, 3),
        ("list elements", elements, lists.ROWS // 10),
    ]
    head = ["", "count", "CPU µs a request", "peak RSS MB", "start s", "times the CPU"]
    report.table("Ten times the job", head, [row(schedule, *job) for job in jobs])
