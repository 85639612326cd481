"""`safenom status`, and keeping state inside the cluster."""

import contextlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness import (
    BAD,
    ENABLED,
    GOOD,
    HOME,
    SHOP_POLICY,
    VERSION,
    apply,
    attempt,
    get,
    pod,
    policy,
    run,
    service,
    sidecar_of,
    wait_for,
)

# On the node itself, so that it is public but no packet leaves.
PARTNER = "192.0.2.7"


def test_a_healthy_mesh_has_no_problem(mesh, shop):
    assert (shop.ask(GOOD), shop.ask(BAD)) == (200, 403)
    status = wait_for(lambda: (status := mesh.status())["ok"] and status, "the Pods of earlier tests to go")
    pods = [each for each in status["pods"] if each["namespace"] == shop.name]
    assert [(each["services"], each["edge"]) for each in pods] == [
        (["db"], False),
        (["front"], True),
        (["shop"], False),
    ]
    for each in pods:
        assert (each["version"], each["mode"]) == (VERSION, "block")
        assert [(policy["name"], policy["mode"]) for policy in each["policies"]] == [("own_rows", "block")]
    table = [line.split() for line in run("safenom", "status").splitlines()]
    assert [shop.name, pods[0]["name"], VERSION, "block", "-", "db", "own_rows"] in table


def test_status_names_what_is_wrong(mesh, shop, namespace):
    sick, typo = namespace("sick", labels={}), namespace("typo", labels={"safenom.io/inject": "true"})
    sick.apply(pod("before"))
    mesh.api.patch(sick.path, {"metadata": {"labels": ENABLED}})
    backend = {"service": {"name": "web", "port": {"number": 80}}}
    ingress = {"apiVersion": "networking.k8s.io/v1", "kind": "Ingress", "metadata": {"name": "in"}}
    sick.apply(
        service("web"),
        service("balanced", type="LoadBalancer"),
        ingress | {"spec": {"defaultBackend": backend}},
        pod("web"),
        pod("balanced"),
        pod("nameless", labels={}),
    )
    # The controller leaves a ConfigMap that a user made as it is.
    own = namespace("own", labels={})
    files = {"metadata": {"name": "safenom-policies"}, "data": {"old.snom": ""}}
    mesh.api.create(f"{own.path}/configmaps", files)
    own.apply(pod("old", labels={"app": "old"} | ENABLED))
    sick.ready(count=4), own.ready()

    expected = {("no_sidecar", "before"), ("no_edge", "web"), ("no_edge", "balanced"), ("no_service", "nameless")}
    assert mesh.problems(sick.name) == expected
    assert mesh.problems(typo.name) == {("bad_label", typo.name)}
    assert mesh.problems(own.name) == {("stale", "old")}
    text = attempt("safenom", "status")
    assert text.returncode == 1 and "lacks the policy own_rows" in text.stdout and "the Ingress in" in text.stdout


def test_a_typo_in_a_host_or_a_misplaced_setting_does_not_pass_for_healthy(mesh, shop):
    applied = apply(policy("shop", {"shop.snom": SHOP_POLICY.replace('on "shop"', 'on "shopp"')}))
    assert applied.returncode == 0 and 'no Service has the name in `on "shopp"`' in applied.stderr
    mesh.wait_for_policy("shop")
    assert shop.ask(BAD) == 200 and mesh.problems(HOME) == {("unknown_host", HOME)}

    shop.kubectl("annotate", "deployment/db", "safenom.io/edge=true")
    run("kubectl", "label", "namespace", shop.name, "safenom.io/mode=log")
    assert {("bad_annotation", "db"), ("bad_label", shop.name)} <= mesh.problems(shop.name)
    assert "block or log" in attempt("kubectl", "annotate", "namespace", shop.name, "safenom.io/mode=Log").stderr


def test_status_names_lost_context(mesh, namespace):
    lossy = namespace("lossy")
    lossy.apply(service("db"), pod("db"), pod("shop"))
    address, _ = lossy.address("shop"), lossy.ready("db")
    lossy.wait_for_service("db")
    get(address, "/orders?user=ann&forget=context")
    assert mesh.problems(lossy.name) == {("orphans", "shop"), ("unverifiable", "shop")}
    messages = [each["message"] for each in mesh.status()["problems"] if lossy.name in each["object"]]
    assert any("own_rows" in message and message.endswith("orphan_call") for message in messages), messages


@contextlib.contextmanager
def partner():
    """A server outside the cluster. Gives its address, and the names of the headers of each request that it got."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            seen.append({name.lower() for name in self.headers})
            self.send_response(200)
            self.send_header("content-length", 0)
            self.end_headers()

    run("ip", "address", "replace", f"{PARTNER}/32", "dev", "lo")
    with ThreadingHTTPServer((PARTNER, 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"{PARTNER}:{server.server_port}", seen
        finally:
            server.shutdown()


def test_no_state_leaves_the_cluster_once_its_ranges_are_known(mesh, shop):
    def note():
        return [
            each["message"]
            for each in mesh.status()["notes"]
            if (each["kind"], each["object"]) == ("outside", f"namespace/{HOME}")
        ]

    def gets_state(address, seen):
        assert shop.ask(f"{GOOD}&db={address}") == 200
        return any(name.startswith("x-safenom") for name in seen[-1])

    assert "Pod ranges cannot be found" in note()[0]
    assert "--outside=public" not in sidecar_of(shop.admitted(pod("a")))["args"]
    # A Node with no kubelet, which only brings the ranges.
    ranges = {"podCIDRs": ["198.51.100.0/24", "2001:db8:44::/64"], "unschedulable": True}
    with partner() as outside, contextlib.ExitStack() as cleanup:
        assert gets_state(*outside)
        mesh.api.create("/api/v1/nodes", {"metadata": {"name": "ranges"}, "spec": ranges})
        cleanup.callback(mesh.api.delete, "/api/v1/nodes/ranges")
        wait_for(lambda: note() == [], "the ranges to be found")
        shop.restart("shop")
        assert "--outside=public" in sidecar_of(shop.ready("shop")[0])["args"]
        assert not gets_state(*outside)
        # db's addresses are public too, and its sidecar still gets the state that shows whose rows these are.
        assert (shop.ask(GOOD), shop.ask(BAD)) == (200, 403)
        for address in (each["ip"] for each in shop.ready("db")[0]["status"]["podIPs"]):
            host = f"[{address}]" if ":" in address else address
            assert shop.ask(f"{BAD}&db={host}:8080") == 403
