"""How much a sidecar adds to a Pod's start. It takes an idle machine: `pytest tests/cluster/measure_start.py`."""

import json
import random
import statistics
import time

from harness import figures, get, is_ready, pod, pod_spec, run, wait_for

ROUNDS = 11
# These do nothing, and so show what the kubelet takes by itself.
EMPTY_INIT = {"name": "init", "image": "localhost/pause:1", "command": ["sh", "-c", ":"]}
EMPTY_SIDECAR = {
    "name": "sidecar",
    "image": "localhost/pause:1",
    "command": ["sh", "-c", "trap exit TERM; busybox httpd -f -p 9000 & wait"],
    "restartPolicy": "Always",
    "startupProbe": {"tcpSocket": {"port": 9000}, "periodSeconds": 1, "failureThreshold": 120},
}


def seconds_to_start(cluster, place, manifest):
    """From the request for the Pod to the start of its service, and to its being ready."""
    path, began = f"{place.path}/pods/timed", time.time()
    cluster.api.create(f"{place.path}/pods", manifest)
    while not is_ready(made := cluster.api.get(path)):
        time.sleep(0.05)
    ready = time.time()
    reply = wait_for(lambda: (reply := get(made["status"]["podIP"], "/healthz")).status == 200 and reply, "the service")
    cluster.api.delete(path)
    wait_for(lambda: cluster.api.get(path) is None, "the Pod to end")
    return json.loads(reply.body)["started"] - began, ready - began


def test_start(mesh, namespace):
    mesh.install({"cni": {"enabled": True, "confDir": "/opt/cni/net.d"}})
    place, spec = namespace("timed"), pod_spec(readinessProbe=None)
    plain = pod("timed", spec=spec)
    image = place.admitted(plain)["spec"]["initContainers"][0]["image"]

    def unmeshed(*init_containers):
        return pod("timed", labels={"safenom.io/inject": "disabled"}, spec=spec | {"initContainers": init_containers})

    kinds = {
        "no sidecar": unmeshed(),
        "empty init container and sidecar": unmeshed(EMPTY_INIT, EMPTY_SIDECAR),
        "init container": json.loads(
            run("safenom", "inject", "-f-", "-ojson", "--image", image, stdin=json.dumps(plain))
        ),
        "empty sidecar": unmeshed(EMPTY_SIDECAR),
        "CNI plugin": plain,
    }
    times = {kind: [] for kind in kinds}
    for _ in range(ROUNDS):
        for kind, manifest in kinds.items():
            # The kubelet looks at its containers once a second, and a Pod can come at any point of that.
            time.sleep(random.random())
            times[kind].append(seconds_to_start(mesh, place, manifest))
    for kind, pairs in times.items():
        started, ready = (statistics.median(column) for column in zip(*pairs, strict=True))
        figures[kind] = f"the service starts after {started:.2f} s, and the Pod is ready after {ready:.2f} s"
