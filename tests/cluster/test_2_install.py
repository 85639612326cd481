"""Installing, and how injection fits in with the rest of a cluster."""

import json

import pytest
from harness import BAD, CONTROLLER, ENABLED, HOME, STATE, attempt, get, pod, pod_spec, service, sidecar_of, wait_for


def test_a_label_is_enough(cluster, namespace):
    cluster.install()
    fresh = namespace("fresh", labels={})
    cluster.api.patch(fresh.path, {"metadata": {"labels": ENABLED}})
    made = cluster.api.create(f"{fresh.path}/pods", pod("first"))
    # Its volumes were there before it was.
    assert cluster.secret(fresh.name) == cluster.secret(HOME)
    assert cluster.api.get(f"{fresh.path}/configmaps/safenom-policies")
    assert get(fresh.address("first"), "/healthz").status == 200

    token = "/var/run/secrets/kubernetes.io/serviceaccount/token"
    has_token = {
        name: attempt("kubectl", "exec", f"--namespace={fresh.name}", "first", "-c", name, "--", "ls", token).returncode
        for name in ("app", "safenom-proxy")
    }
    assert has_token == {"app": 0, "safenom-proxy": 1}
    assert not any("kube-api-access" in json.dumps(each) for each in made["spec"]["initContainers"])
    assert sidecar_of(made)["startupProbe"]


def test_a_pods_own_label_is_enough_unless_the_chart_says_no(mesh, namespace):
    allowed, barred = namespace("own", labels={}), namespace("barred", labels={})
    allowed.apply(pod("one", labels={"app": "one"} | ENABLED))
    assert sidecar_of(allowed.ready("one")[0])

    mesh.install({"anyNamespace": False})
    status, answer = mesh.api.call("POST", f"{barred.path}/pods", pod("one", labels=ENABLED))
    assert status == 400 and "label it safenom.io/inject=enabled" in answer["message"]
    assert mesh.secret(barred.name) is None


def resources(requests=None, limits=None):
    return pod("sized", spec=pod_spec(resources={"requests": requests, "limits": limits}))


@pytest.mark.parametrize(
    ("manifest", "qos"),
    [
        (resources(), "BestEffort"),
        (resources(requests={"cpu": "10m"}), "Burstable"),
        (resources(limits={"cpu": "100m", "memory": "64Mi"}), "Guaranteed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_pod_keeps_its_qos_class(mesh, namespace, manifest, qos):
    admitted = namespace("qos").admitted(manifest)
    assert sidecar_of(admitted) and admitted["status"]["qosClass"] == qos


def test_a_pod_fits_a_quota_and_a_limit_range(mesh, namespace):
    bounded = namespace("bounded")
    hard = {"limits.cpu": "2", "limits.memory": "1Gi", "requests.cpu": "1", "requests.memory": "1Gi"}
    mesh.api.create(f"{bounded.path}/resourcequotas", {"metadata": {"name": "q"}, "spec": {"hard": hard}})
    wait_for(lambda: mesh.api.get(f"{bounded.path}/resourcequotas/q")["status"].get("used"), "the quota to be counted")
    burstable = resources({"cpu": "80m", "memory": "64Mi"}, {"cpu": "100m", "memory": "64Mi"})
    assert sidecar_of(bounded.admitted(burstable))["resources"]["limits"].keys() == {"cpu", "memory"}

    rules = [
        {
            "type": "Container",
            "min": {"cpu": "60m", "memory": "48Mi"},
            "max": {"cpu": "150m", "memory": "100Mi"},
            "maxLimitRequestRatio": {"cpu": "1.3", "memory": "2"},
        },
        {"type": "Pod", "max": {"cpu": "300m", "memory": "200Mi"}},
    ]
    mesh.api.create(f"{bounded.path}/limitranges", {"metadata": {"name": "range"}, "spec": {"limits": rules}})
    wait_for(lambda: bounded.admit(resources())[0] == 201, "the LimitRange to give defaults")
    assert bounded.admitted(burstable)["status"]["qosClass"] == "Burstable"
    assert bounded.admitted(resources())["status"]["qosClass"] == "Guaranteed"


def test_annotations_come_from_the_namespace_and_then_the_pod(mesh, namespace):
    settings = {"carrier": "jaeger", "edge": "true", "service-headers": "none"}
    annotated = namespace("annotated", annotations={f"safenom.io/{name}": value for name, value in settings.items()})
    expected = {"--carrier=jaeger", "--edge", "--service-headers=none"}
    assert expected <= set(sidecar_of(annotated.admitted(pod("a")))["args"])
    assert "--edge" not in sidecar_of(annotated.admitted(pod("a", {"safenom.io/edge": "false"})))["args"]
    annotated.annotate("edge", "yes")
    status, answer = annotated.admit(pod("a"))
    assert status == 400 and "on its namespace, the annotation safenom.io/edge" in answer["message"]


def test_the_service_name_comes_from_services_also_when_they_come_later(mesh, namespace):
    # As in the hotel application's manifests.
    hotel, labels = namespace("hotel"), {"io.kompose.service": "front"}
    assert "no Service selects this Pod" in hotel.apply(pod("early", labels=labels))
    address = hotel.ready()[0]["status"]["podIP"]

    def reads_anothers_rows():
        return get(address, "/orders?user=ann&owner=bob", headers={"host": "anything"}).status

    hotel.apply(service("shop", labels), service("db", labels))
    assert {"--service=shop", "--service=db"} <= set(sidecar_of(hotel.admitted(pod("late", labels=labels)))["args"])
    wait_for(lambda: reads_anothers_rows() == 403, "the running sidecar to learn its name")


def test_a_container_that_a_later_webhook_adds_does_not_get_ahead_of_the_sidecar(mesh, namespace):
    hooks = mesh.api.get(f"/apis/admissionregistration.k8s.io/v1/mutatingwebhookconfigurations/{CONTROLLER}")
    assert {hook["reinvocationPolicy"] for hook in hooks["webhooks"]} == {"IfNeeded"}
    # What the webhook is shown the second time, when another has put its own init container first.
    again = namespace("again")
    changed = again.admitted(pod("a"))
    changed["spec"]["initContainers"].insert(0, {"name": "vault", "image": "localhost/app:1"})
    names = [each["name"] for each in again.admitted(changed)["spec"]["initContainers"]]
    assert names == ["safenom-init", "safenom-proxy", "vault"]
    changed["spec"]["initContainers"][0]["securityContext"] = {"runAsUser": 16006}
    assert "runs as user 16006" in again.admit(changed)[1]["message"]


def test_the_controller_can_read_no_secret_but_its_own(mesh):
    def can(*what):
        account = f"--as=system:serviceaccount:{HOME}:{CONTROLLER}"
        return attempt("kubectl", "auth", "can-i", account, *what).stdout.strip() == "yes"

    assert can("update", "secrets/safenom-keys", "--namespace=default")
    assert not any(can(verb, "secrets", f"--namespace={place}") for verb in ("list", "create") for place in (HOME, "a"))
    assert not can("delete", "pods") and not can("update", "policies.safenom.io")


def test_the_cni_plugin_lets_pods_pass_restricted_and_none_starts_before_its_rules(mesh, namespace):
    restricted = namespace("restricted", ENABLED | {"pod-security.kubernetes.io/enforce": "restricted"})
    assert "violates PodSecurity" in restricted.admit(pod("a"))[1]["message"]
    assert mesh.problems(restricted.name) == {("pod_security", restricted.name)}
    values = {"cni": {"enabled": True, "confDir": "/opt/cni/net.d"}}
    mesh.install(values)
    agents = f"/apis/apps/v1/namespaces/{HOME}/daemonsets/safenom-cni"
    chain = STATE / "opt/cni/net.d/10-pods.conflist"
    wait_for(lambda: "safenom-cni" in chain.read_text(), "the plugin to be in the chain")

    restricted.open_shop()
    assert [each["name"] for each in restricted.ready("db")[0]["spec"]["initContainers"]] == ["safenom-proxy"]
    assert restricted.ask(BAD) == 403
    assert "waiting" not in restricted.kubectl("logs", "deployment/db", "--container=safenom-proxy")

    # A node that the agent has not reached yet.
    mesh.api.patch(agents, {"spec": {"template": {"spec": {"nodeSelector": {"reached": "yes"}}}}})
    wait_for(lambda: "safenom-cni" not in chain.read_text(), "the plugin to leave the chain")
    restricted.apply(pod("early", {"safenom.io/service": "shop"}))
    log = ["kubectl", "logs", f"--namespace={restricted.name}", "early", "--container=safenom-proxy"]
    wait_for(lambda: "waiting for SafeNom's CNI agent" in attempt(*log).stdout, "the sidecar to wait")
    events = ["get", "events", "--field-selector=involvedObject.name=early,reason=Unhealthy", "--output=name"]
    wait_for(lambda: restricted.kubectl(*events), "its startup probe to fail")
    assert "waiting" in restricted.pods("early")[0]["status"]["containerStatuses"][0]["state"]

    mesh.api.patch(agents, {"spec": {"template": {"spec": {"nodeSelector": {"reached": None}}}}})
    assert get(restricted.address("early"), "/orders?user=ann&owner=bob").status == 403
