"""Measures SafeNom, and writes tables and plots."""

import argparse
import json
import resource
import subprocess
from itertools import product
from pathlib import Path

from . import compare, connections, lists, memory, paper, profile, scale, soak
from .lab import BINARIES, LOAD_CORE, OPTIMISED, ROOT, pinned, progress, uncache
from .report import Report
from .turns import Schedule

PARTS = ("http", "grpc", "tls", "hop", "connections", "lists", "memory", "scale", "paper", "micro", "soak", "profile")

parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}; all by default")
parser.add_argument("--starts", type=int, default=4, help="how often the proxies are started anew")
parser.add_argument("--rounds", type=int, default=30, help="turns that each proxy gets after a start")
parser.add_argument("--seconds", type=float, default=0.05, help="the length of a turn")
parser.add_argument("--connections", type=int, default=500, help="the usual number, which is also tried tenfold")
parser.add_argument("--soak-requests", type=int, default=1_000_000)
parser.add_argument("--out", type=Path, default=ROOT / "target" / "bench", help="the folder for the results")
args = parser.parse_args()
parts = set(args.parts or PARTS)
if unknown := parts - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")

for build in (BINARIES, OPTIMISED):
    uncache(build / "safenom-proxy")
_, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
report, schedule = Report(args.out), Schedule(args.starts, args.rounds, args.seconds)
for hop, tls, grpc in product((False, True), repeat=3):
    if ("hop" if hop else "tls" if tls else "grpc" if grpc else "http") in parts:
        compare.run(report, schedule, grpc=grpc, tls=tls, hop=hop)
if "connections" in parts:
    for tls in (False, True):
        connections.run(report, schedule, tls=tls)
if "lists" in parts:
    lists.run(report, schedule)
    lists.workers(report, schedule)
if "memory" in parts:
    memory.run(report, args.connections)
if "scale" in parts:
    scale.run(report, schedule, args.connections)
if "paper" in parts:
    paper.sizes(report)
    paper.trees(report, schedule)
if "micro" in parts:
    progress("Micro-benchmarks")
    times = json.loads(subprocess.check_output(pinned(LOAD_CORE, [BINARIES / "safenom-bench", "micro"])))
    report.table("Micro-benchmarks", ["", "µs"], [[name, f"{ns / 1000:,.2f}"] for name, ns in times.items()])
if "soak" in parts:
    soak.run(report, args.soak_requests, 10 * args.seconds)
if "profile" in parts:
    profile.run(report, schedule)
progress(f"The tables and plots are in {args.out}")
