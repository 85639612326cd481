"""From the release before, in place and under load. It comes first, since it needs a cluster with no SafeNom."""

import pytest
from harness import (
    BAD,
    HOME,
    POLICIES,
    PREVIOUS,
    SHOP_POLICY,
    VERSION,
    Load,
    attempt,
    making_pods,
    pod,
    policy,
    run,
    sidecar_of,
    wait_for,
)

SMALL = 'api Peek = GET "/peek/{what}" { call what = path "what" }\npolicy peeks { call Peek(what = "ok") ret Peek }'


@pytest.fixture(autouse=True)
def with_no_release(cluster):
    cluster.uninstall()
    yield
    cluster.uninstall()


def test_an_upgrade_keeps_values_key_and_pods_and_loses_no_request(cluster, namespace, tmp_path):
    shop = namespace("shop")
    values = {"policies": {"shop.snom": SHOP_POLICY}, "sidecar": {"extraArgs": ["--max-body=2MiB"]}}
    installed = cluster.helm("install", "--create-namespace", "--wait", values=values, chart=PREVIOUS / "chart")
    assert installed.returncode == 0, installed.stderr
    wait_for(lambda: shop.admit(pod("probe"))[0] == 201, "the old webhook")
    shop.open_shop().apply(pod("client"))
    key, client = cluster.secret(HOME), shop.address("client")
    pods = {each["metadata"]["uid"] for each in shop.pods()}
    assert shop.ask(BAD) == 403

    with Load(client, "front") as load:
        # Each of the two old replicas ends with its connections open, and one may just then carry a call.
        with making_pods(shop, may_break_off=2):
            upgraded = cluster.helm("upgrade", "--reuse-values")
        assert upgraded.returncode == 0, upgraded.stderr
        assert sidecar_of(shop.admitted(pod("probe")))["image"].endswith(VERSION)
        assert "--max-body=2MiB" in sidecar_of(shop.admitted(pod("probe")))["args"]
        # This is the upgrade at which Helm lets go of what the old chart had made.
        upgraded = cluster.helm("upgrade", "--reuse-values", "--wait")
        assert upgraded.returncode == 0, upgraded.stderr
        assert cluster.secret(HOME) == cluster.secret(shop.name) == key
        assert {each["metadata"]["uid"] for each in shop.pods()} == pods
        assert shop.ask(BAD) == 403

        # Old sidecars get a Policy, and the chart's file can become one.
        cluster.set_policy(policy("peeks", {"peeks.snom": SMALL}))
        cluster.set_policy(policy("shop", {"shop.snom": SHOP_POLICY}))
        assert cluster.wait_for_policy("peeks")["sidecars"] == 4
        assert (shop.ask("/peek/ok"), shop.ask("/peek/no")) == (200, 403)

        # One in words that they do not know is kept from them, and costs them no other.
        cluster.set_policy(
            policy("newer", {"newer.snom": "policy newer strict Rows { call Orders call Rows ret Rows ret Orders }"})
        )
        wait_for(lambda: ("stale", "client") in cluster.problems(shop.name), "status to name the old sidecars")
        copy = cluster.api.get(f"{shop.path}/configmaps/safenom-policies")["data"]
        assert {name for name in copy if name.endswith(".snom")} == {"shop.snom", "peeks.snom"}
        cluster.api.delete(f"{POLICIES}/newer")

        # Both releases, side by side in one call tree, change their key together.
        shop.kubectl("scale", "deployment/db", "--replicas=2")
        shop.ready("db", 2)
        assert {each["version"] for each in cluster.status()["pods"]} == {"0.1.0", VERSION}
        recorded = attempt("safenom", "record", f"--namespace={shop.name}", "--for=0s", f"--output={tmp_path}")
        assert recorded.returncode == 1 and "too old to record" in recorded.stdout, recorded.stdout + recorded.stderr
        run("safenom", "rotate-key", "--linger=3s")
        assert key != cluster.secret(HOME) == cluster.secret(shop.name)
        assert {shop.ask(BAD) for _ in range(5)} == {403}
        load.more()
    assert load.failures == {}

    status = attempt("safenom", "status")
    assert status.returncode == 0 and "began with 0.1" in status.stdout, status.stdout
