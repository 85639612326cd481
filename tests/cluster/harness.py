"""The cluster as the tests use it: Helm, kubectl and `safenom`, and workloads that run `app.py`."""

import base64
import collections
import contextlib
import http.client
import json
import os
import re
import subprocess
import threading
import time
import urllib.parse
from pathlib import Path

import yaml
from api import Api

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
CHART = ROOT / "k8s" / "chart"
VERSION = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
BINARIES = Path(os.environ.get("TEST_BINARIES", ROOT / "target" / "debug"))
# The programs and the chart of the release before, which .ci/run makes.
PREVIOUS = Path(os.environ.get("TEST_PREVIOUS", ROOT / "target" / "previous"))
TOOLS = Path(os.environ.get("CLUSTER_TOOLS", ROOT / "target" / "ci" / "kubernetes"))
NAME = os.environ.get("CLUSTER_NAME", "safenom-test")
STATE = Path("/tmp") / NAME
NODE = "10.99.0.1"
HOME = "safenom"
CONTROLLER = "safenom-webhook"
SHOP_POLICY = (HERE / "shop.snom").read_text()
POLICIES = "/apis/safenom.io/v1alpha1/policies"
ENABLED = {"safenom.io/inject": "enabled"}
GOOD, BAD = "/?user=ann", "/?user=ann&owner=bob"
# Generous, since the machine may be busy. How long things really take is printed at the end of a run.
DEADLINE = 150
# Left to itself, a kubelet refreshes a Pod's volumes every 60 to 90 s. Well within that, it was the controller's doing.
PROMPTLY = 45

# Nothing of the machine's settings may lead a program to another cluster, or through a proxy.
ENV = {
    "PATH": f"{BINARIES}:{TOOLS}/env/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": str(STATE / "home"),
    "KUBECONFIG": str(STATE / "admin.conf"),
}
Reply = collections.namedtuple("Reply", "status body pod")
figures = {}


def attempt(*command, stdin=None):
    words = [str(word) for word in command]
    return subprocess.run(words, input=stdin, env=ENV, capture_output=True, text=True, timeout=400, check=False)


def run(*command, stdin=None):
    result = attempt(*command, stdin=stdin)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def wait_for(condition, what, deadline=DEADLINE):
    end = time.monotonic() + deadline
    while not (result := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(0.2)
    return result


@contextlib.contextmanager
def timed(what):
    began = time.monotonic()
    yield
    figures[what] = f"{time.monotonic() - began:.1f} s"


def get(address, target, port=8080, headers=None):
    """A request from the node. One that fails has the status 0."""
    with contextlib.closing(http.client.HTTPConnection(address, port, timeout=30)) as connection:
        try:
            connection.request("GET", target, headers=headers or {})
            response = connection.getresponse()
            return Reply(response.status, response.read().decode(), response.getheader("x-pod"))
        except (OSError, http.client.HTTPException) as error:
            return Reply(0, repr(error), None)


def pod_spec(**container):
    """It passes the `restricted` Pod Security level."""
    app = {
        "name": "app",
        "image": "localhost/app:1",
        "ports": [{"name": "http", "containerPort": 8080}],
        "readinessProbe": {"httpGet": {"path": "/healthz", "port": "http"}, "periodSeconds": 1, "timeoutSeconds": 20},
        "securityContext": {
            "runAsNonRoot": True,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    }
    return {"containers": [app | container]}


def pod(name, annotations=None, labels=None, spec=None):
    metadata = {"name": name, "labels": {"app": name} if labels is None else labels, "annotations": annotations}
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec or pod_spec()}


def deployment(name, replicas=1, annotations=None, labels=None):
    labels = labels or {"app": name}
    # The pause is for kube-proxy, which goes on sending connections to a Pod for a moment after it is deleted.
    spec = pod_spec(lifecycle={"preStop": {"sleep": {"seconds": 4}}})
    template = {"metadata": {"labels": labels, "annotations": annotations}, "spec": spec}
    spec = {"replicas": replicas, "selector": {"matchLabels": labels}, "template": template}
    return {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"name": name}, "spec": spec}


def service(name, selector=None, **spec):
    spec = {"selector": selector or {"app": name}, "ports": [{"port": 80, "targetPort": 8080}]} | spec
    return {"apiVersion": "v1", "kind": "Service", "metadata": {"name": name}, "spec": spec}


def policy(name, files, **spec):
    spec = {"files": files} | spec
    return {"apiVersion": "safenom.io/v1alpha1", "kind": "Policy", "metadata": {"name": name}, "spec": spec}


def sidecar_of(manifest):
    [found] = [each for each in manifest["spec"]["initContainers"] if each["name"] == "safenom-proxy"]
    return found


def is_ready(manifest):
    return any((each["type"], each["status"]) == ("Ready", "True") for each in manifest["status"].get("conditions", []))


def apply(*objects, namespace="default"):
    """What kubectl makes of it."""
    manifest = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
    return attempt("kubectl", "apply", "--validate=false", f"--namespace={namespace}", "--filename=-", stdin=manifest)


@contextlib.contextmanager
def making_pods(place, may_break_off=0):
    """Has Pods admitted, one after another, until the `with` ends. None may fail, but for a few broken connections."""
    done, outcomes = threading.Event(), []

    def make():
        while not done.wait(0.2):
            status, answer = place.admit(pod("probe"))
            outcomes.append("safenom-proxy" in json.dumps(answer) if status == 201 else answer["message"])

    thread = threading.Thread(target=make)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    failures = [outcome for outcome in outcomes if outcome is not True]
    assert True in outcomes and len(failures) <= may_break_off, failures
    assert all(re.search("EOF|reset by peer|broken pipe|closed", str(failure)) for failure in failures), failures


class Load:
    """Requests from inside the Pod at `address`, one after another, until the `with` ends."""

    def __init__(self, address, host, target=GOOD, keep_alive=True):
        self.address, self.query = address, {"host": host, "target": target, "keep_alive": keep_alive}

    def __enter__(self):
        self._ask("start?" + urllib.parse.urlencode(self.query))
        return self

    def __exit__(self, *_):
        self._ask("stop")

    def _ask(self, what):
        reply = get(self.address, f"/load/{what}")
        assert reply.status == 200, reply
        counts = json.loads(reply.body)
        self.answers, self.failures = collections.Counter(counts["answers"]), counts["failures"]
        return self.answers

    def more(self, count=20):
        """Waits for `count` further answers, and gives those by Pod."""
        before = self._ask("counts")
        wait_for(lambda: self._ask("counts").total() >= before.total() + count, f"{count} answers")
        return self.answers - before


class Namespace:
    def __init__(self, api, name, labels=None, annotations=None):
        self.api, self.name, self.path = api, name, f"/api/v1/namespaces/{name}"
        api.create("/api/v1/namespaces", {"metadata": {"name": name, "labels": labels, "annotations": annotations}})
        wait_for(lambda: api.get(f"{self.path}/serviceaccounts/default"), "the namespace's service account")

    def apply(self, *objects):
        result = apply(*objects, namespace=self.name)
        assert result.returncode == 0, result.stderr
        return result.stderr

    def kubectl(self, *words):
        return run("kubectl", f"--namespace={self.name}", *words)

    def annotate(self, name, value):
        self.api.patch(self.path, {"metadata": {"annotations": {f"safenom.io/{name}": value}}})

    def admit(self, manifest):
        """The status code and the Pod that admission would let through, or its refusal. Nothing is made."""
        return self.api.call("POST", f"{self.path}/pods?dryRun=All", manifest)

    def admitted(self, manifest):
        status, answer = self.admit(manifest)
        assert status == 201, answer["message"]
        return answer

    def pods(self, app=None):
        """Those that are not on their way out."""
        found = self.api.get(f"{self.path}/pods" + (f"?labelSelector=app={app}" if app else ""))["items"]
        return [each for each in found if "deletionTimestamp" not in each["metadata"]]

    def ready(self, app=None, count=1):
        def all_ready():
            pods = self.pods(app)
            return len(pods) == count and all(map(is_ready, pods)) and pods

        return wait_for(all_ready, f"{count} ready Pods of {app or 'any app'} in {self.name}")

    def address(self, app):
        return self.ready(app)[0]["status"]["podIP"]

    def restart(self, *names):
        """A rolling update, to the end of the last old Pod."""
        old = {each["metadata"]["uid"] for name in names for each in self.pods(name)}
        self.kubectl("rollout", "restart", *(f"deployment/{name}" for name in names))

        def are_gone():
            return old.isdisjoint(each["metadata"]["uid"] for each in self.api.get(f"{self.path}/pods")["items"])

        wait_for(are_gone, f"the old Pods of {names} to end")

    def open_shop(self):
        """The three services, once each answers."""
        for name in ("front", "shop", "db"):
            annotations = {"safenom.io/edge": "true"} if name == "front" else None
            self.apply(service(name), deployment(name, annotations=annotations))
        for name in ("front", "shop", "db"):
            self.ready(name)
            self.wait_for_service(name)
        return self

    def wait_for_service(self, name):
        """With a request that is in no execution, so that an early failure is not counted against a policy."""
        wait_for(lambda: self.ask("/healthz", name) == 200, f"the Service {name}")

    def ask(self, target, service="front"):
        """The status code that a Service answers with."""
        return get(self.api.get(f"{self.path}/services/{service}")["spec"]["clusterIP"], target, 80).status

    def remove(self):
        self.api.delete(self.path)
        # The namespace's own end would leave them to run for a while.
        self.api.delete(f"{self.path}/pods?gracePeriodSeconds=1")


class Cluster:
    def __init__(self):
        self.api = Api(NODE, STATE / "pki")
        self.values = None

    def helm(self, *words, values=None, chart=CHART):
        values = json.dumps({"image": {"repository": "localhost/safenom"}} | (values or {}))
        return attempt(
            "helm", *words, "safenom", chart, f"--namespace={HOME}", "--timeout=3m", "--values=-", stdin=values
        )

    def install(self, values=None):
        """Installs or upgrades, unless the release has exactly these values already."""
        if self.values != (values or {}):
            self.values = "unknown"
            result = self.helm("upgrade", "--install", "--create-namespace", "--wait", values=values)
            assert result.returncode == 0, result.stderr
            self.values = values or {}

    def uninstall(self):
        """As the manual says, until nothing of the release is left."""
        self.values = None
        run("helm", "uninstall", "safenom", f"--namespace={HOME}", "--ignore-not-found")
        self.api.delete(f"/api/v1/namespaces/{HOME}/pods?gracePeriodSeconds=1")
        wait_for(lambda: not self.api.get(f"/api/v1/namespaces/{HOME}/pods")["items"], "the controller to end")
        run("kubectl", "delete", "crd", "policies.safenom.io", "--ignore-not-found")
        ours = "--selector=app.kubernetes.io/name=safenom"
        run("kubectl", "delete", "configmaps,secrets,leases", "--all-namespaces", ours, "--wait=false")

    def controllers(self):
        pods = self.api.get(f"/api/v1/namespaces/{HOME}/pods?labelSelector=app.kubernetes.io/name=safenom")["items"]
        return [each for each in pods if "deletionTimestamp" not in each["metadata"]]

    def set_policy(self, manifest):
        result = apply(manifest)
        assert result.returncode == 0, result.stderr

    def wait_for_policy(self, name, deadline=PROMPTLY):
        """Its status, once every sidecar has it."""

        def in_force():
            found = self.api.get(f"{POLICIES}/{name}")
            status = found.get("status", {})
            return status.get("observedGeneration") == found["metadata"]["generation"] and is_ready(found) and status

        return wait_for(in_force, f"the Policy {name} to be in force", deadline)

    def secret(self, namespace, name="safenom-keys", entry="keys"):
        found = self.api.get(f"/api/v1/namespaces/{namespace}/secrets/{name}")
        return found and base64.b64decode(found["data"][entry]).decode()

    def status(self):
        result = attempt("safenom", "status", "--format=json")
        assert result.returncode in (0, 1), result.stderr
        status = json.loads(result.stdout)
        assert status["ok"] == (result.returncode == 0) == (status["problems"] == [])
        return status

    def problems(self, namespace):
        """The kind of each problem in a namespace, with the name of what has it."""
        found = [(each["kind"], each["object"].split("/")) for each in self.status()["problems"]]
        return {(kind, path[-1]) for kind, path in found if path[1] == namespace}

    def diagnose(self):
        commands = [
            ["kubectl", "get", "pods,policies.safenom.io", "--all-namespaces"],
            ["kubectl", "logs", f"--namespace={HOME}", "--selector=safenom.io/inject=disabled", "--tail=8"],
            ["kubectl", "get", "events", "--all-namespaces", "--field-selector=type=Warning", "--no-headers"],
        ]
        return "\n".join(attempt(*command).stdout[-2500:] for command in commands)
