"""Starts the cluster, and moves the tests into its network namespace, from which nothing gets out.

With CLUSTER_KEEP=1 the cluster stays up afterwards, for `node run kubectl ...`, and the next run takes it as it is.
"""

import contextlib
import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

import harness
import pytest
from harness import BINARIES, ENABLED, HERE, NAME, PREVIOUS, SHOP_POLICY, STATE, TOOLS, VERSION, Cluster, Namespace
from images import Images

CLONE_NEWNET = 0x40000000


def node(*words):
    subprocess.run([HERE / "node", *map(str, words)], check=True, timeout=600)


def start_node():
    assert (TOOLS / "complete").exists(), "run `tests/cluster/node tools` first, or all of .ci/run"
    with tempfile.TemporaryDirectory() as folder:
        images = Images(Path(folder), TOOLS / "debian/bin/busybox")
        base = images.base(BINARIES)
        current = images.archive(images.safenom(VERSION, BINARIES, base))
        if "CLUSTER_KEEP" in os.environ and (STATE / "up").exists():
            return node("run", "ctr", "images", "import", current)
        others = [images.pause(), images.app(), images.safenom("0.1.0", PREVIOUS, base)]
        node("down")
        node("up", current, *map(images.archive, others))


@contextlib.contextmanager
def inside_network():
    def enter(namespace):
        libc = ctypes.CDLL(None, use_errno=True)
        assert libc.setns(namespace.fileno(), CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())

    with open("/proc/self/ns/net") as outer, open(f"/run/netns/{NAME}") as inner:
        enter(inner)
        try:
            yield
        finally:
            enter(outer)


@pytest.fixture(scope="session")
def cluster():
    try:
        start_node()
        with inside_network():
            yield Cluster()
    finally:
        if "CLUSTER_KEEP" not in os.environ:
            node("down")


@contextlib.contextmanager
def namespaces_of(cluster):
    made = []

    def make(name, labels=ENABLED, annotations=None):
        made.append(Namespace(cluster.api, f"{name}-{os.urandom(2).hex()}", labels, annotations))
        return made[-1]

    try:
        yield make
    finally:
        for namespace in made:
            namespace.remove()


@pytest.fixture
def namespace(cluster):
    """Makes namespaces that last as long as the test."""
    with namespaces_of(cluster) as make:
        yield make


@pytest.fixture(scope="module")
def lasting_namespace(cluster):
    with namespaces_of(cluster) as make:
        yield make


@pytest.fixture
def mesh(cluster):
    """The chart with its default values, and the shop's policy as the only one."""
    reset(cluster)
    return cluster


def reset(cluster):
    cluster.install()
    present = cluster.api.get(harness.POLICIES)["items"]
    # The latest first, since it may need an earlier one.
    for each in sorted(present, key=lambda each: each["metadata"]["creationTimestamp"], reverse=True):
        if each["metadata"]["name"] != "shop":
            cluster.api.delete(f"{harness.POLICIES}/{each['metadata']['name']}")
    wanted = harness.policy("shop", {"shop.snom": SHOP_POLICY})
    if wanted["spec"] not in [each["spec"] for each in present]:
        cluster.set_policy(wanted)
    cluster.wait_for_policy("shop", harness.DEADLINE)


@pytest.fixture(scope="module")
def shop(cluster, lasting_namespace):
    reset(cluster)
    return lasting_namespace("shop").open_shop()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and (STATE / "up").exists() and "cluster" in item.funcargs:
        report.sections.append(("the cluster", item.funcargs["cluster"].diagnose()))
    return report


def pytest_terminal_summary(terminalreporter):
    for what, figure in harness.figures.items():
        terminalreporter.write_line(f"{what}: {figure}")
