"""What the chart renders, through real Helm. tests/cluster installs it."""

import base64
import json

import pytest
import yaml
from manifests import CHART, NAMESPACE, find, inject, output_of, pod, render, run_helm, validate

LABEL = "safenom.io/inject"
POLICIES = {"shop.snom": 'api A = GET "/{{a}}"  \n\n  # zoë: yes\n', "shop.proto": 'syntax = "proto3";'}
VALUES = {
    "default": {},
    "everything": {
        "image": {"repository": "example.com/safenom", "tag": "1.10", "pullPolicy": "Always", "pullSecrets": ["pull"]},
        "policies": POLICIES,
        "namespaces": ["shop", "123", NAMESPACE],
        "keys": ["a" * 64, "1" * 64],
        "sidecar": {
            "mode": "log",
            "native": False,
            "defaults": {"edge": True, "service-headers": "baggage, tracestate"},
            "extraArgs": ["--mesh=*"],
        },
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
    "cni and tls": {
        "cni": {"enabled": True},
        "mtls": {"enabled": True, "secretName": "tls", "ingress": "strict", "to": ["*.svc"]},
        "keySecret": "ours",
        "webhook": {"tlsSecret": "also-ours", "port": 10250},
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


def config_of(objects):
    """The chart's values as the controller gets them, and the policy files beside them."""
    files = dict(find(objects, "ConfigMap", "guard-webhook")["data"])
    return json.loads(files.pop("config.json")), files


@pytest.mark.parametrize("name", VALUES)
def test_the_chart_lints_and_renders_valid_objects(rendered, name):
    assert "0 chart(s) failed" in output_of(run_helm("lint", "--strict", values=VALUES[name]))
    objects = rendered[name]
    assert objects == render(VALUES[name])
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
        ({"sidecar": {"defaults": {"service-headers": "baggage,tracestat"}}}, "service-headers"),
        ({"webhook": {"replica": 3}}, "replica"),
        ({"webhook": {"timeoutSeconds": 31}}, "timeoutSeconds"),
        ({"certManager": {"enable": True}}, "enable"),
        ({"monitoring": {"alert": True}}, "alert"),
        ({"policies": {"shop.txt": ""}}, "shop.txt"),
        ({"namespaces": ["Shop"]}, "namespaces"),
        ({"keys": ["abc"]}, "keys"),
        ({"cni": {"enable": True}}, "enable"),
        ({"mtls": {"ingress": "on"}}, "ingress"),
        ({"keyLifetime": "soon"}, "keyLifetime"),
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
    namespace_labels = {"kubernetes.io/metadata.name": name} | ({LABEL: namespace_label} if namespace_label else {})
    pod_labels = {LABEL: pod_label} if pod_label else {}
    hooks = find(rendered["default"], "MutatingWebhookConfiguration")["webhooks"]
    assert calls == sum(
        selects(hook["namespaceSelector"], namespace_labels) and selects(hook["objectSelector"], pod_labels)
        for hook in hooks
    )


def test_the_controllers_objects_find_its_pods(rendered):
    objects = rendered["default"]
    deployment = find(objects, "Deployment")["spec"]
    labels = deployment["template"]["metadata"]["labels"]
    assert deployment["replicas"] == 2 and selects(deployment["selector"], labels)
    assert selects({"matchLabels": find(objects, "Service")["spec"]["selector"]}, labels)
    assert selects(find(objects, "PodDisruptionBudget")["spec"]["selector"], labels)
    agents = find(rendered["cni and tls"], "DaemonSet")["spec"]["template"]["metadata"]["labels"]
    assert not selects(deployment["selector"], agents)


def test_the_manual_lists_every_right_of_the_controller(rendered):
    manual = (CHART.parents[1] / "docs/kubernetes.md").read_text()
    rows = [line for line in manual.splitlines() if line.startswith("|")]
    for rule in find(rendered["default"], "ClusterRole")["rules"] + find(rendered["default"], "Role")["rules"]:
        for resource in rule["resources"]:
            assert any(f"`{resource}`" in row and f"| {', '.join(rule['verbs'])} |" in row for row in rows), rule


def test_values_reach_the_controller_as_given(rendered):
    config, files = config_of(rendered["everything"])
    assert files == POLICIES
    assert (config["image"], config["namespaces"]) == ("example.com/safenom:1.10", ["shop", "123", NAMESPACE])
    keys = find(rendered["everything"], "Secret", config["keySecret"])["data"]["keys"]
    assert base64.b64decode(keys).decode().split() == VALUES["everything"]["keys"]
    config, _ = config_of(
        render({"sidecar": {"defaults": {"memory-limit": 134217728, "cpu-limit": 0.5, "edge": True}}})
    )
    assert {"memory-limit": "134217728", "cpu-limit": "0.5", "edge": "true"}.items() <= config["defaults"].items()


def test_the_defaults_are_the_same_for_an_upgrade_that_reuses_values_of_0_1(rendered):
    added = {name: None for name in ("anyNamespace", "keySecret", "keyLifetime", "clusterNetworks", "cni", "mtls")}
    added |= {"sidecar": {"outside": None}, "webhook": {"port": None, "tlsSecret": None, "tlsLifetime": None}}
    assert render(added) == rendered["default"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"cni": {"enabled": True}, "sidecar": {"native": False}}, "needs sidecar.native"),
        ({"mtls": {"enabled": True}}, "one of mtls.secretName and mtls.csi"),
        ({"keys": ["a" * 64], "keySecret": "ours"}, "not both"),
        ({"webhook": {"tlsSecret": "ours"}, "certManager": {"enabled": True}}, "not both"),
    ],
)
def test_values_that_contradict_each_other_are_refused(values, message):
    assert message in run_helm("template", values=values).stderr


@pytest.mark.parametrize("name", ["cert-manager", "own issuer"])
def test_cert_manager_is_asked_for_the_certificate_that_the_controller_serves(rendered, name):
    objects = rendered[name]
    configuration = find(objects, "MutatingWebhookConfiguration")
    place, certificate = configuration["metadata"]["annotations"]["cert-manager.io/inject-ca-from"].split("/")
    spec = find(objects, "Certificate", certificate, place)["spec"]
    client = configuration["webhooks"][0]["clientConfig"]
    assert "caBundle" not in client
    assert spec["dnsNames"] == ["{name}.{namespace}.svc".format(**client["service"])]
    [controller] = find(objects, "Deployment")["spec"]["template"]["spec"]["containers"]
    assert {f"--tls-secret={spec['secretName']}", "--tls-from=cert-manager"} <= set(controller["args"])
    assert find(objects, "ValidatingWebhookConfiguration")["metadata"] == configuration["metadata"]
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
