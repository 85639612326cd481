"""The chart, through real Helm."""

import json
import re

import pytest
import yaml
from api_server import api_server
from manifests import CHART, NAMESPACE, files_of, find, inject, output_of, pod, render, run_helm, validate

LABEL = "safenom.io/inject"
POLICIES = {"shop.snom": 'api A = GET "/{{a}}"  \n\n  # zoë: yes\n', "shop.proto": 'syntax = "proto3";'}
VALUES = {
    "default": {},
    "everything": {
        "image": {"repository": "example.com/safenom", "tag": "1.10", "pullPolicy": "Always", "pullSecrets": ["pull"]},
        "policies": POLICIES,
        "namespaces": ["shop", "123", NAMESPACE],
        "keys": ["a" * 64, "1" * 64],
        "sidecar": {"mode": "log", "native": False, "defaults": {"edge": True}, "extraArgs": ["--mesh=*"]},
        "webhook": {
            "replicas": 3,
            "failurePolicy": "Ignore",
            "timeoutSeconds": 5,
            "nodeSelector": {"pool": "system"},
            "tolerations": [{"operator": "Exists"}],
            "priorityClassName": "system-cluster-critical",
        },
        "monitoring": {"podMonitor": True, "alerts": True, "dashboard": True, "labels": {"release": "metrics"}},
    },
    "cert-manager": {"certManager": {"enabled": True}},
    "own issuer": {"certManager": {"enabled": True, "issuerRef": {"name": "company", "kind": "ClusterIssuer"}}},
}
CUSTOM_GROUPS = ("cert-manager.io/", "monitoring.coreos.com/")


@pytest.fixture(scope="module")
def rendered():
    return {name: render(values) for name, values in VALUES.items()}


def selects(selector, labels):
    def holds(key, operator, values=()):
        is_in = labels.get(key) in values
        return {"In": is_in, "NotIn": not is_in, "Exists": key in labels, "DoesNotExist": key not in labels}[operator]

    expressions = selector.get("matchExpressions", [])
    return selector.get("matchLabels", {}).items() <= labels.items() and all(holds(**each) for each in expressions)


def namespace(name, label=None, **metadata):
    labels = {"kubernetes.io/metadata.name": name} | ({LABEL: label} if label else {})
    return {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels, **metadata}}


def copies(objects, kind, name):
    fitting = [each for each in objects if (each["kind"], each["metadata"]["name"]) == (kind, name)]
    return {each["metadata"]["namespace"]: files_of(each) for each in fitting}


@pytest.mark.parametrize("name", VALUES)
def test_the_chart_lints_and_renders_valid_objects(rendered, name):
    assert "0 chart(s) failed" in output_of(run_helm("lint", "--strict", values=VALUES[name]))
    objects = rendered[name]
    identities = [(each["kind"], each["metadata"].get("namespace"), each["metadata"]["name"]) for each in objects]
    assert len(set(identities)) == len(identities)
    for each in objects:
        if not each["apiVersion"].startswith(CUSTOM_GROUPS):
            validate(each)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"polices": {}}, "polices"),
        ({"image": {"repo": "a"}}, "repo"),
        ({"sidecar": {"mode": "warn"}}, "mode"),
        ({"sidecar": {"defaults": {"cpu-requests": "1"}}}, "cpu-requests"),
        ({"webhook": {"replica": 3}}, "replica"),
        ({"webhook": {"timeoutSeconds": 31}}, "timeoutSeconds"),
        ({"certManager": {"enable": True}}, "enable"),
        ({"monitoring": {"alert": True}}, "alert"),
        ({"policies": {"shop.txt": ""}}, "shop.txt"),
        ({"namespaces": ["Shop"]}, "namespaces"),
        ({"keys": ["abc"]}, "keys"),
    ],
)
def test_the_schema_refuses_a_typo_by_name(values, named):
    result = run_helm("template", values=values)
    assert result.returncode != 0
    assert "schema" in result.stderr and named in result.stderr


@pytest.mark.parametrize(
    ("name", "namespace_label", "pod_label", "calls"),
    [
        ("shop", None, None, 0),
        ("shop", None, "enabled", 1),
        ("shop", None, "disabled", 0),
        ("shop", "enabled", None, 1),
        ("shop", "enabled", "enabled", 1),
        ("shop", "enabled", "disabled", 0),
        ("shop", "disabled", None, 0),
        ("shop", "disabled", "enabled", 0),
        # A misspelt label has to reach the webhook to be refused.
        ("shop", None, "enable", 1),
        ("shop", "enabled", "disable", 1),
        ("kube-system", "enabled", "enabled", 0),
        ("kube-system", None, "enabled", 0),
        (NAMESPACE, "enabled", "enabled", 0),
        (NAMESPACE, None, "enabled", 0),
    ],
)
def test_which_pods_reach_the_webhook(rendered, name, namespace_label, pod_label, calls):
    namespace_labels = namespace(name, namespace_label)["metadata"]["labels"]
    pod_labels = {LABEL: pod_label} if pod_label else {}
    hooks = find(rendered["default"], "MutatingWebhookConfiguration")["webhooks"]
    assert calls == sum(
        selects(hook["namespaceSelector"], namespace_labels) and selects(hook["objectSelector"], pod_labels)
        for hook in hooks
    )


def test_the_webhooks_objects_find_its_pods_and_it_has_no_rights(rendered):
    objects = rendered["default"]
    deployment = find(objects, "Deployment")["spec"]
    labels = deployment["template"]["metadata"]["labels"]
    assert deployment["replicas"] == 2 and selects(deployment["selector"], labels)
    assert selects({"matchLabels": find(objects, "Service")["spec"]["selector"]}, labels)
    assert selects(find(objects, "PodDisruptionBudget")["spec"]["selector"], labels)
    assert deployment["template"]["spec"]["automountServiceAccountToken"] is False
    assert [each for each in objects if "Role" in each["kind"]] == []


def test_listed_namespaces_get_the_policies_and_keys_as_given(rendered):
    places = ["shop", "123", NAMESPACE]
    assert copies(rendered["everything"], "ConfigMap", "safenom-policies") == dict.fromkeys(places, POLICIES)
    keys = {"keys": "\n".join(VALUES["everything"]["keys"])}
    assert copies(rendered["everything"], "Secret", "safenom-keys") == dict.fromkeys(places, keys)


@pytest.mark.parametrize("name", ["cert-manager", "own issuer"])
def test_cert_manager_is_asked_for_the_certificate_that_the_webhook_mounts(rendered, name):
    objects = rendered[name]
    configuration = find(objects, "MutatingWebhookConfiguration")
    place, certificate = configuration["metadata"]["annotations"]["cert-manager.io/inject-ca-from"].split("/")
    spec = find(objects, "Certificate", certificate, place)["spec"]
    client = configuration["webhooks"][0]["clientConfig"]
    assert "caBundle" not in client
    assert spec["dnsNames"] == ["{name}.{namespace}.svc".format(**client["service"])]
    [volume] = find(objects, "Deployment")["spec"]["template"]["spec"]["volumes"]
    assert volume["secret"]["secretName"] == spec["secretName"]
    assert copies(objects, "Secret", spec["secretName"]) == {}
    issuers = [{"name": each["metadata"]["name"]} for each in objects if each["kind"] == "Issuer"]
    assert spec["issuerRef"] in (issuers or [VALUES[name]["certManager"]["issuerRef"]])


def test_the_monitoring_objects_fit_an_injected_pod_and_carry_the_files(rendered):
    objects, injected = rendered["everything"], inject(pod())
    monitor = find(objects, "PodMonitor")["spec"]
    assert selects(monitor["selector"], injected["metadata"]["labels"])
    assert monitor["podMetricsEndpoints"][0]["port"] == injected["spec"]["initContainers"][1]["ports"][0]["name"]
    assert find(objects, "PrometheusRule")["spec"] == yaml.safe_load((CHART / "files/alerts.yaml").read_text())
    dashboard = find(objects, "ConfigMap", "guard-dashboard")["data"]["safenom.json"]
    assert json.loads(dashboard) == json.loads((CHART / "files/dashboard.json").read_text())


def upgrade(present, folder, values=None):
    with api_server(present, folder) as flags:
        return render(values, "--is-upgrade", *flags)


def test_the_key_and_the_certificate_survive_an_upgrade(rendered, tmp_path):
    def secrets(objects):
        hooks = find(objects, "MutatingWebhookConfiguration")["webhooks"]
        key, tls = (find(objects, "Secret", name) for name in ("safenom-keys", "guard-webhook-tls"))
        return files_of(key)["keys"], tls["data"], [hook["clientConfig"]["caBundle"] for hook in hooks]

    installed = secrets(rendered["default"])
    assert re.fullmatch("[0-9a-f]{64}", installed[0])
    assert secrets(upgrade(rendered["default"], tmp_path, {"sidecar": {"mode": "log"}})) == installed
    assert all(new != old for new, old in zip(secrets(upgrade([], tmp_path)), installed, strict=True))
    assert secrets(upgrade(rendered["default"], tmp_path, {"keys": ["b" * 64]})) == ("b" * 64, *installed[1:])


def test_labelled_namespaces_get_copies(rendered, tmp_path):
    namespaces = [
        namespace("shop", "enabled"),
        namespace("both", "enabled"),
        namespace("out", "disabled"),
        namespace("plain"),
        namespace("leaving", "enabled", deletionTimestamp="2026-01-01T00:00:00Z"),
    ]
    objects = upgrade(rendered["default"] + namespaces, tmp_path, {"policies": POLICIES, "namespaces": ["both"]})
    places = [NAMESPACE, "shop", "both"]
    key = files_of(find(rendered["default"], "Secret", "safenom-keys"))
    assert copies(objects, "Secret", "safenom-keys") == dict.fromkeys(places, key)
    assert copies(objects, "ConfigMap", "safenom-policies") == dict.fromkeys(places, POLICIES)
