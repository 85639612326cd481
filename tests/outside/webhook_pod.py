"""Runs the webhook's Pod as the chart rendered it, and calls it as the API server would."""

import base64
import json
import ssl
import uuid

from manifests import files_of, find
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


class Webhook(Pod):
    def __init__(self, cluster, objects):
        secrets = {each["metadata"]["name"]: files_of(each) for each in objects if each["kind"] == "Secret"}
        super().__init__(cluster, find(objects, "Deployment")["spec"]["template"]["spec"], secrets)
        client = find(objects, "MutatingWebhookConfiguration")["webhooks"][0]["clientConfig"]
        named = client["service"]
        service = find(objects, "Service", named["name"], named["namespace"])
        [target] = [port["targetPort"] for port in service["spec"]["ports"] if port["port"] == named["port"]]
        [self.port] = [port["containerPort"] for port in self.container("webhook")["ports"] if port["name"] == target]
        self.host, self.route = f"{named['name']}.{named['namespace']}.svc", named["path"]
        self.trusted = base64.b64decode(client["caBundle"]).decode()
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
