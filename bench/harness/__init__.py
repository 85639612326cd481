"""Drives the benchmark. `docs/performance.md` has the method."""
