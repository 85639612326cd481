"""As much of a Kubernetes API server as Helm's `lookup` needs, on loopback."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

KINDS = {
    "v1": ["Namespace", "Secret", "ConfigMap", "Service", "ServiceAccount"],
    "apps/v1": ["Deployment"],
    "policy/v1": ["PodDisruptionBudget"],
    "admissionregistration.k8s.io/v1": ["MutatingWebhookConfiguration"],
}
CLUSTER_WIDE = ("Namespace", "MutatingWebhookConfiguration")


def root_of(version):
    return f"/apis/{version}" if "/" in version else f"/api/{version}"


def pages(objects):
    """What there is to get, by path."""
    versions = {each.split("/")[0]: {"groupVersion": each, "version": "v1"} for each in KINDS if "/" in each}
    groups = [{"name": name, "versions": [version], "preferredVersion": version} for name, version in versions.items()]
    namespaces = [each for each in objects if each["kind"] == "Namespace"]
    found = {
        "/version": {"major": "1", "minor": "35", "gitVersion": "v1.35.0"},
        "/api": {"kind": "APIVersions", "versions": ["v1"]},
        "/apis": {"kind": "APIGroupList", "apiVersion": "v1", "groups": groups},
        "/api/v1/namespaces": {"kind": "NamespaceList", "apiVersion": "v1", "items": namespaces},
    }
    for version, kinds in KINDS.items():
        resources = [
            {"name": f"{kind.lower()}s", "kind": kind, "namespaced": kind not in CLUSTER_WIDE, "verbs": ["get", "list"]}
            for kind in kinds
        ]
        found[root_of(version)] = {"kind": "APIResourceList", "groupVersion": version, "resources": resources}
    for each in objects:
        metadata = each["metadata"]
        scope = "" if each["kind"] in CLUSTER_WIDE else f"/namespaces/{metadata['namespace']}"
        found[f"{root_of(each['apiVersion'])}{scope}/{each['kind'].lower()}s/{metadata['name']}"] = each
    return found


@contextlib.contextmanager
def api_server(objects, folder):
    """Serves `objects`, and gives the flags that lead Helm there."""
    found = pages(objects)
    missing = {"kind": "Status", "apiVersion": "v1", "status": "Failure", "reason": "NotFound", "code": 404}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            page = found.get(urlsplit(self.path).path)
            self.send_response(200 if page else 404)
            self.send_header("content-type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(page or missing).encode())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "mock", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "contexts": [{"name": "mock", "context": {"cluster": "mock"}}],
            "current-context": "mock",
        }
        path = folder / "kubeconfig"
        path.write_text(json.dumps(config))
        try:
            yield ["--dry-run=server", "--disable-openapi-validation", f"--kubeconfig={path}"]
        finally:
            server.shutdown()
