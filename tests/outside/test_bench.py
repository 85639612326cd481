"""The benchmark runs, and its own checks can fail. Nothing here looks at a time."""

import sys
from dataclasses import replace
from xml.etree import ElementTree

import pytest
from conftest import BINARIES, ROOT
from harness import lab, load, peers, sidecars
from harness.turns import median_and_margin


@pytest.fixture
def laboratory(monkeypatch):
    for module in (load, peers, sidecars):
        monkeypatch.setattr(module, "BINARIES", BINARIES)
    monkeypatch.setattr(sidecars, "OPTIMISED", BINARIES)
    with lab.laboratory() as started:
        yield started


def short_run(spawn, folder, *parts):
    command = [sys.executable, "-m", "harness", *parts, "--out", folder, "--starts=1", "--rounds=1", "--seconds=0.01"]
    env = {"PYTHONPATH": str(ROOT / "bench"), "BENCH_BINARIES": str(BINARIES)}
    assert spawn(command, env).wait(timeout=300) == 0
    return (folder / "results.md").read_text()


def test_every_size_gives_a_table(spawn, tmp_path):
    assert short_run(spawn, tmp_path, "lists", "memory", "scale", "--connections=10").count("### ") == 4


def test_the_training_traffic_conforms(spawn):
    assert spawn([BINARIES / "safenom-training", BINARIES / "safenom-proxy", "500"]).wait(timeout=120) == 0


def test_every_comparison_gives_a_table_and_a_plot(spawn, tmp_path):
    results = short_run(spawn, tmp_path, "http", "grpc", "tls", "hop", "connections")
    assert results.count("| Envoy |") == results.count("| SafeNom, body policy |") == 10
    plots = [ElementTree.parse(plot).findall(".//{*}text") for plot in tmp_path.glob("*.svg")]
    assert ["Envoy" in (label.text for label in labels) for labels in plots] == [True] * 8


@pytest.mark.parametrize("grpc", [False, True])
def test_a_policy_that_is_not_enforced_stops_the_run(laboratory, capfd, grpc):
    leg = peers.Leg(grpc, peers.service(laboratory, grpc))
    with pytest.raises(SystemExit, match="failed"):
        load.check_refuses(sidecars.safenom(laboratory, leg, sidecars.NONE), 0.01, *leg.load_flags())
    assert "a wrong response" in capfd.readouterr().err


def test_a_request_that_is_not_judged_stops_the_run(laboratory):
    leg = peers.Leg(False, peers.service(laboratory, False))
    around = replace(sidecars.safenom(laboratory, leg, sidecars.BODY), port=leg.upstream)
    with load.connected(around) as clients:
        clients.turn(0.01)
    with pytest.raises(SystemExit, match="did not judge every request"):
        around.check_satisfied()


def test_a_wrong_response_stops_the_run(laboratory):
    proxy = sidecars.safenom(laboratory, peers.Leg(False, lab.free_port()), sidecars.NONE)
    with pytest.raises(SystemExit, match="failed"), load.connected(proxy) as clients:
        clients.turn(0.01)


def test_the_margin_is_that_of_the_sign_test():
    # Of 100 ranks, the 40th and the 61st bound the median with 95% confidence.
    assert median_and_margin(range(1, 101)) == (50.5, 10.5)
