"""Many namespaces with a large schema. It comes last, since the cluster is slow to delete so many."""

import random
import re
from pathlib import Path

from harness import ENABLED, HOME, SHOP_POLICY, figures, policy, run, timed, wait_for

COUNT = 200


def schema():
    """100 KB, with names that compress about as well as real ones."""
    words = re.findall("[a-z]{4,}", (Path(__file__).parents[2] / "LICENSE").read_text())
    choose, text = random.Random(1).choice, 'syntax = "proto3";\n'
    while len(text) < 100_000:
        fields = "".join(f"  string {choose(words)}_{choose(words)}{n} = {n};\n" for n in range(1, 12))
        text += f"message M{len(text)} {{\n{fields}}}\n"
    return text


def peak_megabytes(controller):
    """The cluster's processes are all in the machine's /proc too."""
    container = controller["status"]["containerStatuses"][0]["containerID"].split("/")[-1]
    peaks = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            is_it = f"HOSTNAME={controller['metadata']['name']}\0" in (process / "environ").read_text()
            peaks += re.findall(r"VmHWM:\s+(\d+) kB", (process / "status").read_text()) if is_it else []
        except (OSError, UnicodeError):
            continue
    assert peaks, f"no process of {container}"
    return max(map(int, peaks)) * 1024 / 1e6


def test_a_change_reaches_200_namespaces_and_the_release_stays_small(mesh):
    def versions():
        """Of each namespace's copy. Asking only for metadata keeps the asking cheap."""
        path = "/api/v1/configmaps?fieldSelector=metadata.name=safenom-policies"
        only_metadata = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"
        items = [each["metadata"] for each in mesh.api.call("GET", path, accept=only_metadata)[1]["items"]]
        return {each["namespace"]: each["resourceVersion"] for each in items if each["namespace"].startswith("many-")}

    def change(text):
        before = versions()
        mesh.set_policy(policy("shop", {"shop.snom": f'import "api/big.proto"\n{text}', "api/big.proto": schema()}))
        wait_for(lambda: not versions().items() & before.items(), "every copy to change")

    for number in range(COUNT):
        mesh.api.create("/api/v1/namespaces", {"metadata": {"name": f"many-{number}", "labels": ENABLED}})
    wait_for(lambda: len(versions()) == COUNT, "every namespace to get a copy")
    change(SHOP_POLICY)
    with timed(f"a policy with a 100 KB schema reaches {COUNT} namespaces"):
        change(SHOP_POLICY.replace("own_rows", "renamed"))
    bundles = [mesh.api.get(f"/api/v1/namespaces/{name}/configmaps/safenom-policies") for name in (HOME, "many-199")]
    assert bundles[0]["binaryData"] == bundles[1]["binaryData"]
    peak = max(map(peak_megabytes, mesh.controllers()))
    figures["the controller's peak memory"] = f"{peak:.0f} MB"
    assert peak < 100

    mesh.install({"sidecar": {"mode": "log"}})
    assert "many-" not in run("helm", "get", "manifest", "safenom", f"--namespace={HOME}")
    run("kubectl", "delete", "namespace", "many-0")
    mesh.values = "unknown"
    run("helm", "rollback", "safenom", f"--namespace={HOME}")
