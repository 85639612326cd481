"""The figures that SafeNom is built to reach, beside those of this run."""

from collections.abc import Mapping

from .compare import Samples
from .report import Report
from .sidecars import BODY, NONE, UNRELATED
from .turns import percentile

Table = Mapping[str, Samples]
MONITOR_WORK = "open, two steps and seal"
ENFORCING, BARE = f"SafeNom, {BODY}", f"SafeNom, {NONE}"


def verdict(headroom: float, margin: float = 0) -> str:
    return "yes" if headroom >= margin else "no" if headroom < -margin else "within the margin"


def faster(measure: str, table: Table, peer: str, goal: float) -> list[str]:
    times, margin = table[ENFORCING].speed_against(table[peer])
    return [measure, f"{goal}×", f"{times:.2f} ± {margin:.2f}", verdict(times - goal, margin)]


def added(measure: str, table: Table, name: str, goal: int) -> list[str]:
    times, margin = table[BARE].speed_against(table[name])
    percent, margin = 100 * (times - 1), 100 * margin
    return [measure, f"{goal}%", f"{percent:z.1f} ± {margin:.1f}%", verdict(goal - percent, margin)]


def run(report: Report, *, http: Table, grpc: Table, hop: Table, micro: Mapping[str, float]) -> None:
    own, envoys = (percentile(http[name].latencies, 99) for name in (ENFORCING, "Envoy"))
    resident, work = max(http[ENFORCING].resident), micro[MONITOR_WORK] / 1000
    rows = [
        faster("Requests a CPU-second, against Envoy", http, "Envoy", 2.5),
        faster("The same against nginx", http, "nginx", 0.8),
        faster("gRPC, against Envoy", grpc, "Envoy", 1.5),
        ["p99 at a fixed rate", "below Envoy's", f"{own:,} µs against {envoys:,}", verdict(envoys - own)],
        ["RSS", "12 MB", f"{resident:.1f} MB", verdict(12 - resident)],
        [f"Monitor work: {MONITOR_WORK}", "3 µs", f"{work:.2f} µs", verdict(3 - work)],
        added("CPU that the policy adds to a whole hop", hop, ENFORCING, 15),
        added("CPU that 50 other policies add", http, f"SafeNom, {UNRELATED}", 3),
    ]
    report.table("Goals", ["measure", "goal", "result", "met"], rows)
