"""`safenom webhook` and `safenom inject`, judged by other implementations."""

import json
import ssl

import jsonpatch
import pytest
import yaml
from conftest import wait_for
from manifests import NAMESPACE, inject, output_of, pod, run_inject, validate
from pods import Cluster, write_volume
from webhook_pod import Webhook, admission_review, certificate

APP = {"name": "app", "image": "shop"}
REVIEWS = "safenom_webhook_reviews_total"
EVERY_ANNOTATION = {
    "mode": "log",
    "edge": "true",
    "policy": "other-policies",
    "service": "store",
    "service-headers": "baggage, tracestate",
    "carrier": "traceparent, jaeger",
    "skip-inbound-ports": "25",
    "skip-outbound-ports": "3306,5432",
    "skip-outbound-networks": "10.0.0.0/8,fd00::/8",
    "cpu-request": "0.1",
    "memory-request": "64Mi",
    "cpu-limit": "1",
    "memory-limit": "1G",
}
SHAPES = {
    "plain": pod(),
    "only generateName": pod() | {"metadata": {"generateName": "shop-", "creationTimestamp": None}},
    "no metadata": {key: value for key, value in pod().items() if key != "metadata"},
    "empty lists": pod(initContainers=[], volumes=[]) | {"metadata": {"name": "a", "labels": {}, "annotations": {}}},
    "job": pod(restartPolicy="Never"),
    "own init and volumes": pod(
        annotations={"example.com/a": "b~c"},
        initContainers=[{"name": "migrate", "image": "shop"}],
        volumes=[{"name": "data", "emptyDir": {}}],
    ),
    "runAsNonRoot": pod(securityContext={"runAsNonRoot": True, "runAsUser": 1000}),
    "the sidecar's user": pod(containers=[APP | {"securityContext": {"runAsUser": 16006}}]),
    "probes": pod(containers=[APP | {"livenessProbe": {"httpGet": {"path": "/health?x=1", "port": 80}}}]),
    "own scrape annotations": pod(annotations={"prometheus.io/port": "9000"}),
    "every annotation": pod(annotations={f"safenom.io/{name}": value for name, value in EVERY_ANNOTATION.items()}),
}


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def webhook(cluster):
    return Webhook(cluster)


def keeps(before, after):
    """Whether all of `before` is still in `after`, in its order."""
    if isinstance(before, dict):
        return all(key in after and keeps(value, after[key]) for key, value in before.items())
    if isinstance(before, list):
        return [item for item in after if item in before] == before
    return before == after


def patched(webhook, manifest):
    response = webhook.review(manifest)
    assert response["allowed"] is True
    assert {operation["op"] for operation in response["patch"]} == {"add"}
    result = jsonpatch.apply_patch(manifest, response["patch"])
    assert keeps(manifest, result)
    return result


@pytest.mark.parametrize("shape", SHAPES)
def test_a_patch_only_adds_and_gives_a_valid_pod(webhook, shape):
    result = patched(webhook, SHAPES[shape])
    assert result == inject(SHAPES[shape])
    validate(result)
    init, proxy = result["spec"]["initContainers"][:2]
    assert (init["name"], proxy["name"], proxy["restartPolicy"]) == ("safenom-init", "safenom-proxy", "Always")
    assert (init["securityContext"]["runAsUser"], init["securityContext"]["runAsNonRoot"]) == (0, False)
    assert webhook.review(result) == {"allowed": True}


def test_unknown_fields_survive(webhook):
    manifest = pod(containers=[APP | {"future": {"a/b~c": [1.5, None, 2**63 - 1]}}], tomorrow=True)
    assert patched(webhook, manifest) == inject(manifest)


def test_the_flags_reach_the_patch(cluster):
    defaults = ["mode=log", "edge=true", "skip-outbound-ports=5432", "cpu-limit=0.5", "memory-limit=134217728"]
    flags = ["--image=example.com/safenom:7", "--image-pull-policy=Always", "--classic", "--proxy-arg=--max-body=4MiB"]
    webhook = Webhook(cluster, *flags, *(f"--set={default}" for default in defaults))
    result = patched(webhook, SHAPES["own init and volumes"])
    validate(result, "1.27")
    init, proxy = result["spec"]["initContainers"][-1], result["spec"]["containers"][-1]
    assert "--skip-outbound-ports=5432" in init["args"]
    assert {"--mode=log", "--edge", "--max-body=4MiB"} <= set(proxy["args"])
    assert (proxy["image"], proxy["imagePullPolicy"]) == ("example.com/safenom:7", "Always")
    assert {name: float(limit) for name, limit in proxy["resources"]["limits"].items()} == {"cpu": 0.5, "memory": 2**27}


def test_a_query_and_a_dry_run_give_the_same_patch(webhook):
    plain = webhook.review(pod())
    assert plain["patch"]
    assert webhook.review(pod(), "?timeout=10s") == plain
    assert webhook.review(pod(), dryRun=True) == plain


def test_a_pod_on_the_host_network_is_left_alone_with_a_warning(webhook):
    response = webhook.review(pod(hostNetwork=True))
    assert response["allowed"] and "patch" not in response
    assert "hostNetwork" in response["warnings"][0]


@pytest.mark.parametrize("fields", [{"namespace": NAMESPACE}, {"namespace": "kube-system"}, {"operation": "UPDATE"}])
def test_exempt_namespaces_and_updates_are_left_alone(webhook, fields):
    assert webhook.review(pod(), **fields) == {"allowed": True}


@pytest.mark.parametrize("name", [*EVERY_ANNOTATION, "mdoe", "inject"])
def test_a_refusal_names_the_annotation(webhook, name):
    manifest = pod(annotations={f"safenom.io/{name}": "not this!"})
    response = webhook.review(manifest)
    assert response["allowed"] is False and "patch" not in response
    assert f"safenom.io/{name}" in response["status"]["message"]
    offline = run_inject(json.dumps(manifest))
    assert (offline.returncode, offline.stdout) == (2, "")
    assert response["status"]["message"] in offline.stderr


def test_the_largest_pod_is_taken_and_a_body_past_the_limit_is_not(webhook):
    assert webhook.review(pod(containers=[APP | {"args": ["x" * (3 << 20)]}]))["patch"]
    reply = webhook.post(b" " * ((8 << 20) + 1))
    assert reply.status == 413 and b"8 MiB" in reply.body


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", b"not JSON"),
        (b'{"request": \xff', b"not JSON"),
        (b"[" * 100_000, b"not JSON"),
        (b"[]", b"AdmissionReview"),
        (json.dumps(admission_review(pod(), uid=None)), b"request.uid"),
    ],
    ids=["empty", "broken", "deep", "a list", "no uid"],
)
def test_what_is_no_review_gets_a_400(webhook, body, cause):
    before = webhook.metric(REVIEWS, result="invalid")
    reply = webhook.post(body)
    assert reply.status == 400 and cause in reply.body
    assert webhook.metric(REVIEWS, result="invalid") == before + 1


def test_health_and_metrics(webhook):
    assert webhook.probe(webhook.container("webhook"), "livenessProbe")
    assert webhook.post(None, method="GET").status == 405
    pods = {"injected": pod(), "skipped": pod(hostNetwork=True), "refused": pod(containers=[])}
    for result, manifest in pods.items():
        before = webhook.metric(REVIEWS, result=result)
        webhook.review(manifest)
        assert webhook.metric(REVIEWS, result=result) == before + 1


def test_a_renewed_certificate_is_picked_up_with_its_key(cluster):
    webhook = Webhook(cluster)
    renewed = certificate(cluster)
    webhook.trusted = renewed["ca.crt"]

    def is_trusted():
        try:
            return webhook.review(pod())["allowed"]
        except ssl.SSLError:
            return False

    assert not is_trusted()
    write_volume(webhook.folder / "tls", renewed)
    wait_for(is_trusted, "the new certificate")


def test_a_stopping_replica_is_not_ready_and_still_answers(cluster):
    webhook = Webhook(cluster)
    webhook.processes["webhook"].terminate()
    wait_for(lambda: not webhook.probe(webhook.container("webhook"), "readinessProbe"), "readiness to end")
    assert webhook.review(pod())["patch"]


NO_PLAIN_STRINGS = """
y n yes No ON off true False null Null ~ = << 0644 0o17 0x1F 0b11 1_000 1e3 1.0 .5 +1 -0 1. 08 .inf -.INF .nan
12:30 190:20:30.15 2001-01-01 2001-12-14T21:59:43Z - -- --- ... ? : *a &a !a %a @a `a
"""
TRICKY = [
    *NO_PLAIN_STRINGS.split(),
    *("", " ", " a", "a ", "a: b", "a:", "a #b", "#a", "- a", "[a]", "{a}", "a,b", "|", ">", "'", '"', "\\", "a\tb"),
    *("\n", "\n\n", "a\n", "a\n\n", "\na", "a\nb", " a\nb\n", "a\n  b\n", "a \nb", "a\n \n", "\ta\n", "a\n---\nb\n"),
    *("a\r\nb", "\x00", "\x1b[0m", "\x7f", "a\x85b", "\xa0", "a\u2028b", "\ufeffa", "zoë 🦀"),
    *("word " * 60, "x" * 2000, "two  spaces " * 30 + "end", "word " * 40 + "\n" + "word " * 40, " word" * 60),
    *("word " * 40 + "end\n", "word " * 40 + "end\n\n", "a\tb " * 60 + "end", "# word: " * 30 + "end"),
]


@pytest.mark.parametrize("form", ["json", "yaml"])
def test_yaml_output_keeps_every_string(form):
    def changed(text):
        manifest = pod(containers=[APP | {"args": [text], "env": [{"name": "A", "value": text}]}], extra={text: "a"})
        source = json.dumps(manifest) if form == "json" else yaml.safe_dump(manifest, default_style='"')
        try:
            return not keeps(manifest, yaml.safe_load(output_of(run_inject(source))))
        except yaml.YAMLError:
            return True

    assert [text for text in TRICKY if changed(text)] == []


def test_yaml_as_people_write_it_keeps_its_meaning():
    untouched = "# a comment\napiVersion: v1\nkind: ConfigMap\nmetadata: {name: 'a'}\n"
    text = """
apiVersion: batch/v1
kind: CronJob
metadata: {name: report, labels: &labels {app: report}}
spec:
  schedule: "*/5 * * * *"
  suspend: no
  jobTemplate:
    spec:
      template:
        metadata:
          labels: {<<: *labels, version: "1.10"}
        spec:
          containers:
            - name: app
              image: report:1.10
              resources: {limits: {cpu: 0.5, memory: 1Gi}}
              args:
                - |
                  echo one
                    echo two
                - >-
                  folded
                  text
                - 12:30pm
          volumes:
            - {name: key, secret: {secretName: key, defaultMode: 0400}}
"""
    output = output_of(run_inject(f"{untouched}---{text}"))
    assert output.startswith(untouched)
    result = list(yaml.safe_load_all(output))[1]
    assert result == inject(yaml.safe_load(text)) != yaml.safe_load(text)
    validate(result)
