"""`safenom record`: from running Pods to a policy in force, and who may do that."""

import json
import signal
import subprocess

import yaml
from harness import BAD, ENV, GOOD, POLICIES, STATE, attempt, get, pod, run, wait_for

USERS = [f"secret{number}" for number in range(30)]
# Prints what the sidecar answers to an order that comes straight from another container.
KNOCK = """
import socket
with socket.socket(socket.AF_UNIX) as sidecar:
    sidecar.connect("\\0safenom-record-16090")
    try:
        sidecar.sendall(b'{"order": "join", "discover": true}\\n')
        print("answer:", sidecar.recv(1000))
    except ConnectionError:
        print("answer:", b"")
"""


def start_recording(place, folder, *flags):
    """Returns once the sidecars sample."""
    command = ["safenom", "record", f"--namespace={place.name}", f"--output={folder}", "--for=2m", *flags]
    process = subprocess.Popen(command, env=ENV, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    first = process.stderr.readline()
    assert first.startswith("recording in"), first + process.stdout.read()
    return process


def sidecar_log(place, app):
    return place.kubectl("logs", f"deployment/{app}", "--container=safenom-proxy")


def test_from_no_policy_to_one_in_force(mesh, shop, tmp_path):
    mesh.api.delete(f"{POLICIES}/shop")
    shop.apply(pod("bare", labels={"safenom.io/inject": "disabled"}))
    wait_for(lambda: shop.ask(BAD) == 200, "the policy to go")

    recording = start_recording(shop, tmp_path / "traces")
    assert {shop.ask(f"/?user={user}") for user in USERS} == {200}
    recording.send_signal(signal.SIGINT)
    recording.wait(timeout=60)
    summary = recording.stdout.read()
    assert "have not come" not in recording.stderr.read()
    assert recording.returncode == 0 and f"note: {shop.name}/bare: it has no sidecar" in summary, summary
    files = sorted((tmp_path / "traces").iterdir())
    meshed = [each["metadata"]["name"] for app in ("db", "front", "shop") for each in shop.pods(app)]
    assert [file.name for file in files] == [f"{shop.name}_{name}.jsonl" for name in meshed]
    recorded = "".join(file.read_text() for file in files)
    assert recorded.count('"/query"') == 2 * len(USERS) and "secret" not in recorded
    assert mesh.problems(shop.name) == set()

    # What it proposes only logs, until someone takes that word out.
    discovered = run("safenom", "discover", tmp_path / "traces")
    (tmp_path / "found.snom").write_text(discovered.replace(" log", ""))
    mesh.set_policy(yaml.safe_load(run("safenom", "bundle", tmp_path / "found.snom", "--name=found")))
    mesh.wait_for_policy("found")
    assert (shop.ask(GOOD), shop.ask(BAD)) == (200, 403), discovered


def test_a_selector_chooses_the_pods_and_a_killed_command_leaves_no_recording(shop, tmp_path):
    recording = start_recording(shop, tmp_path, "--selector=app=db", "--declared-only")
    second = attempt("safenom", "record", f"-n{shop.name},misspelt", f"-o{tmp_path}/second", "--for=1s")
    assert "no Pod in misspelt, or no such namespace" in second.stderr, second.stderr
    assert second.returncode == 1 and "it is recording already" in second.stdout, second.stdout
    assert [file.name.split("-")[-3][-3:] for file in tmp_path.glob("*.jsonl")] == ["_db"]
    recording.kill()
    recording.communicate()
    wait_for(lambda: "the client has gone" in sidecar_log(shop, "db"), "the sidecar to stop recording")


def test_it_takes_the_right_to_get_into_the_pods(shop, tmp_path):
    config = yaml.safe_load((STATE / "admin.conf").read_text())
    config["users"][0]["user"]["as"] = "analyst"
    (tmp_path / "config").write_text(json.dumps(config))

    def record():
        flags = [f"--kubeconfig={tmp_path}/config", f"--namespace={shop.name}", "--for=1s"]
        return attempt("safenom", "record", *flags, f"--output={tmp_path}/traces")

    def grant(name, *rule):
        shop.kubectl("create", "role", name, *rule)
        shop.kubectl("create", "rolebinding", name, f"--role={name}", "--user=analyst")

    assert 'User "analyst" cannot list resource "pods"' in record().stderr
    grant("see", "--verb=list", "--resource=pods")
    refused = wait_for(lambda: (result := record()).stdout and result, "the role to count")
    assert refused.returncode == 2 and f"pods/exec in {shop.name}" in refused.stdout
    grant("enter", "--verb=get,create", "--resource=pods/exec")
    wait_for(lambda: record().returncode == 0, "the role to count")


def test_neither_the_admin_port_nor_another_container_can_record(shop):
    [db] = shop.pods("db")
    name = db["metadata"]["name"]
    assert get(db["status"]["podIP"], "/record", 16090).status == 404
    assert shop.kubectl("exec", name, "--container=app", "--", "python3", "-c", KNOCK) == "answer: b''\n"

    # Not even as the sidecar's own user.
    twin = {"name": "twin", "image": "localhost/app:1", "command": ["python3", "-c", KNOCK]}
    twin["securityContext"] = {"runAsUser": 16006}
    shop.api.patch(f"{shop.path}/pods/{name}/ephemeralcontainers", {"spec": {"ephemeralContainers": [twin]}})
    log = ["kubectl", "logs", f"--namespace={shop.name}", name, "--container=twin"]
    assert wait_for(lambda: attempt(*log).stdout, "the container to run") == "answer: b''\n"
    assert sidecar_log(shop, "db").count("refused to record for another user or container") == 2
