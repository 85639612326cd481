"""Measures SafeNom, and writes tables and plots."""

import argparse
from itertools import product
from pathlib import Path

from . import compare, paper, soak
from .lab import ROOT, progress, tool
from .report import Report

PARTS = ("http", "grpc", "tls", "hop", "paper", "micro", "soak")

parser = argparse.ArgumentParser(prog="bench/run", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}; all by default")
parser.add_argument("--rounds", type=int, default=9, help="turns that each proxy gets")
parser.add_argument("--seconds", type=float, default=0.5, help="the length of a turn")
parser.add_argument("--soak-requests", type=int, default=1_000_000)
parser.add_argument("--out", type=Path, default=ROOT / "target" / "bench", help="the folder for the results")
args = parser.parse_args()
parts = set(args.parts or PARTS)
if unknown := parts - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")

report = Report(args.out)
for hop, tls, grpc in product((False, True), repeat=3):
    if ("hop" if hop else "tls" if tls else "grpc" if grpc else "http") in parts:
        compare.run(report, args.rounds, args.seconds, grpc=grpc, tls=tls, hop=hop)
if "paper" in parts:
    paper.sizes(report)
    paper.trees(report, args.rounds, args.seconds)
if "micro" in parts:
    progress("Micro-benchmarks")
    report.table("Micro-benchmarks", ["", "µs"], [[name, f"{ns / 1000:,.2f}"] for name, ns in tool("micro").items()])
if "soak" in parts:
    soak.run(report, args.soak_requests, args.seconds)
progress(f"The tables and plots are in {args.out}")
