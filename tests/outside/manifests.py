"""Makes Kubernetes objects with `safenom inject` and Helm, and holds them against the Kubernetes schemas."""

import json
import os
import subprocess

import kubernetes_validate
import yaml
from conftest import BINARIES, CLEAN_ENV, DEADLINE, ROOT

CHART = ROOT / "k8s" / "chart"
RELEASE, NAMESPACE = "guard", "policy-system"
# No setting of the machine may lead Helm to a real cluster.
HELM_ENV = {name: value for name, value in CLEAN_ENV.items() if not name.startswith(("HELM_", "KUBE"))}
HELM_ENV["KUBECONFIG"] = os.devnull


def run(command, stdin=None, env=CLEAN_ENV):
    words = [str(word) for word in command]
    return subprocess.run(
        words, input=stdin, env=env, capture_output=True, encoding="utf-8", timeout=DEADLINE, check=False
    )


def output_of(result):
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def pod(name="shop", annotations=None, **spec):
    metadata = {"name": name, "labels": {"app": name}} | ({"annotations": annotations} if annotations else {})
    spec = {"containers": [{"name": "app", "image": name}]} | spec
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def run_inject(text, *flags):
    return run([BINARIES / "safenom", "inject", "-f", "-", *flags], text)


def inject(manifest, *flags):
    return json.loads(output_of(run_inject(json.dumps(manifest), "--output=json", *flags)))


def run_helm(*words, values=None):
    return run(["helm", *words, CHART, "--namespace", NAMESPACE, "--values", "-"], json.dumps(values or {}), HELM_ENV)


def render(values=None, *flags):
    text = output_of(run_helm("template", *flags, RELEASE, values=values))
    return [document for document in yaml.safe_load_all(text) if document]


def find(objects, kind, name=None, namespace=None):
    """The one object that fits."""
    [found] = [
        each
        for each in objects
        if each["kind"] == kind
        and name in (None, each["metadata"]["name"])
        and namespace in (None, each["metadata"].get("namespace"))
    ]
    return found


def validate(manifest, version="1.35"):
    kubernetes_validate.validate(manifest, version, strict=True)
