"""Clients and servers see what they would with no sidecar. Each case runs in a namespace with them and in one without."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from conftest import reset
from harness import BAD, GOOD, Load, deployment, figures, get, pod, pod_spec, service, wait_for


@pytest.fixture(scope="module")
def places(cluster, lasting_namespace):
    reset(cluster)
    places = {"with sidecars": lasting_namespace("meshed"), "without": lasting_namespace("plain", labels={})}
    for place in places.values():
        place.apply(pod("client"), service("db"), deployment("db", replicas=3))
    return places


def side_by_side(places, title, case):
    """Runs `case` in both at once. It returns its figure."""
    with ThreadPoolExecutor() as threads:
        results = dict(zip(places, threads.map(case, places.values()), strict=True))
    figures[title] = ", ".join(f"{result} {name}" for name, result in results.items())


def reaches(client, host, count):
    """Waits until the Service `host` leads to `count` Pods."""
    wait_for(lambda: get(client, f"/orders?user=ann&db={host}").status == 200, f"the Service {host}")
    with Load(client, host, "/healthz", keep_alive=False) as load:
        wait_for(lambda: len(load.more()) == count, f"{count} Pods behind {host}")


def test_new_connections_are_spread_over_three_replicas(places):
    def case(place):
        client, _ = place.address("client"), place.ready("db", 3)
        reaches(client, "db", 3)
        with Load(client, "db", "/healthz", keep_alive=False) as load:
            spread = load.more(150)
        # Each of three has about 50. By chance alone, one has 20 or fewer once in ten million runs.
        assert load.failures == {} and len(spread) == 3 and min(spread.values()) > 20, spread
        return " / ".join(map(str, spread.values()))

    side_by_side(places, "requests at each of three replicas", case)


def test_traffic_follows_a_selector_from_blue_to_green(places):
    def case(place):
        place.apply(service("colour", {"app": "blue"}), pod("blue"), pod("green"))
        client, _, _ = place.address("client"), place.ready("blue"), place.ready("green")
        reaches(client, "colour", 1)
        with Load(client, "colour", "/healthz", keep_alive=False) as load:
            assert load.more().keys() == {"blue"}
            place.apply(service("colour", {"app": "green"}))
            wait_for(lambda: "green" in load.more(5), "the first request at green")
            after = load.more(50)
        assert load.failures == {} and after.keys() == {"green"}
        place.kubectl("delete", "pods", "blue", "green", "--wait=false")
        return f"{after['green']} of {after.total()}"

    side_by_side(places, "requests at green after the move", case)


def test_rolling_updates_under_load_lose_nothing(places):
    def case(place):
        place.kubectl("scale", "deployment/db", "--replicas=1")
        place.apply(service("shop"), deployment("shop"), pod("second"))
        clients, _, _ = [place.address("client"), place.address("second")], place.ready("shop"), place.ready("db")
        wait_for(lambda: get(clients[0], GOOD).status == 200, "the Services")
        target = "/orders?user=ann"
        with Load(clients[0], "shop", target) as kept, Load(clients[1], "shop", target, keep_alive=False) as fresh:
            for names in (["shop"], ["db"], ["shop", "db"]):
                place.restart(*names)
            kept.more(), fresh.more()
        assert (kept.failures, fresh.failures) == ({}, {})
        assert len(kept.answers) == len(fresh.answers) == 3
        place.kubectl("delete", "pod", "second", "--wait=false")
        return f"0 of {kept.answers.total() + fresh.answers.total()}"

    side_by_side(places, "requests lost in three rolling updates", case)
    assert [get(place.address("client"), BAD).status for place in places.values()] == [403, 200]


def test_a_keep_alive_client_finds_a_stateful_pod_at_its_new_address(places):
    def case(place):
        labels = {"app": "store"}
        template = {"metadata": {"labels": labels}, "spec": pod_spec()}
        spec = {"serviceName": "store", "selector": {"matchLabels": labels}, "template": template}
        stateful = {"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": "store"}, "spec": spec}
        place.apply(service("store", clusterIP="None"), stateful)
        first = place.address("store")
        with Load(place.address("client"), "store-0.store:8080", "/healthz") as load:
            load.more()
            place.api.delete(f"{place.path}/pods/store-0")
            assert place.address("store") != first
            is_back = time.monotonic()
            load.more(1)
            took, failed = time.monotonic() - is_back, sum(load.failures.values())
            load.more()
        assert sum(load.failures.values()) == failed
        return f"{took:.1f} s"

    side_by_side(places, "from a moved Pod being ready to its keep-alive client being served", case)
