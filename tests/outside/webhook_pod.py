"""Runs `safenom webhook` in a Pod of its own, and calls it as the API server would."""

import base64
import json
import ssl
import tempfile
import uuid
from pathlib import Path

from chain import Authority
from manifests import NAMESPACE
from pods import Pod


def admission_review(pod, **fields):
    request = {
        "uid": str(uuid.uuid4()),
        "kind": {"group": "", "version": "v1", "kind": "Pod"},
        "resource": {"group": "", "version": "v1", "resource": "pods"},
        "namespace": "shop",
        "operation": "CREATE",
        "userInfo": {"username": "system:serviceaccount:kube-system:replicaset-controller"},
        "object": pod,
        "oldObject": None,
        "dryRun": False,
    }
    return {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request | fields}


def certificate(cluster):
    """The files of a Secret, from a new CA."""
    authority = Authority(Path(tempfile.mkdtemp(dir=cluster.folder)) / "ca")
    certificate, key = authority.issue(Webhook.host)
    return {"tls.crt": certificate.read_text(), "tls.key": key.read_text(), "ca.crt": authority.cert.read_text()}


class Webhook(Pod):
    host, port, route = "webhook.test", 8443, "/inject"

    def __init__(self, cluster, *flags):
        files = ["--tls-cert=/etc/tls/tls.crt", "--tls-key=/etc/tls/tls.key"]
        container = {
            "name": "webhook",
            "command": ["safenom", "webhook", *files, "--grace=10s", f"--exempt-namespaces=kube-system,{NAMESPACE}"],
            "args": list(flags),
            "readinessProbe": {"httpGet": {"path": "/readyz", "port": 16090}},
            "livenessProbe": {"httpGet": {"path": "/healthz", "port": 16090}},
            "volumeMounts": [{"name": "tls", "mountPath": "/etc/tls"}],
        }
        secret = certificate(cluster)
        spec = {"containers": [container], "volumes": [{"name": "tls", "secret": {"secretName": "tls"}}]}
        super().__init__(cluster, spec, {"tls": secret})
        self.trusted = secret["ca.crt"]
        self.start()

    def post(self, body, query="", method="POST"):
        context = ssl.create_default_context(cadata=self.trusted)
        context.set_alpn_protocols(["h2", "http/1.1"])
        headers = {"host": self.host, "content-type": "application/json"}

        def wrap(plain):
            return context.wrap_socket(plain, server_hostname=self.host)

        return self.cluster.node.request(self.v4, self.port, self.route + query, headers, method, body, wrap)

    def review(self, pod, query="", **fields):
        """The `response` of the answer, with its patch decoded."""
        review = admission_review(pod, **fields)
        reply = self.post(json.dumps(review), query)
        assert (reply.status, reply.headers["content-type"]) == (200, "application/json"), reply.body
        answer = json.loads(reply.body)
        assert (answer["apiVersion"], answer["kind"]) == (review["apiVersion"], review["kind"])
        response = answer["response"]
        assert response.pop("uid") == review["request"]["uid"]
        if "patch" in response:
            assert response["patchType"] == "JSONPatch"
            response["patch"] = json.loads(base64.b64decode(response["patch"], validate=True))
        return response
