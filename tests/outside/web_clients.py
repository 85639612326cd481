"""Runs curl and h2load against a chain of sidecars."""

import json
import re
import subprocess
from dataclasses import dataclass

from conftest import CLEAN_ENV, DEADLINE


def run(*command):
    words = [str(word) for word in command]
    return subprocess.run(words, env=CLEAN_ENV, capture_output=True, timeout=DEADLINE, check=False)


@dataclass
class Reply:
    status: int
    version: str
    headers: dict
    body: bytes
    uploaded: int
    # What `curl --verbose` says was sent and received.
    dialogue: str

    def json(self):
        return json.loads(self.body)


def curl(*arguments):
    report = '%{stderr}\nREPORT [%{response_code}, %{size_upload}, "%{http_version}", %{header_json}]'
    done = run("curl", "--disable", "--silent", "--show-error", "--verbose", "--write-out", report, *arguments)
    dialogue, _, figures = done.stderr.decode(errors="replace").rpartition("\nREPORT ")
    assert done.returncode == 0, dialogue
    status, uploaded, version, headers = json.loads(figures)
    return Reply(status, version, headers, done.stdout, uploaded, dialogue)


def fetch(chain, path, *options):
    """One request by curl, along the chain's way."""
    if chain.way in ("ingress", "authority"):
        return curl(f"http://{chain.address}{path}", "--header", f"Host: {chain.host}", *options)
    tunnel = ["--proxytunnel"] if chain.way == "connect" else []
    return curl(f"http://{chain.host}{path}", "-x", f"http://{chain.address}", *tunnel, *options)


def load(chain, path, requests, *options):
    """Sends `requests` with h2load, and asserts that each got a 2xx."""
    target = [f"http://{chain.address}{path}", "--header", f":authority: {chain.host}"]
    report = run("h2load", *target, "--requests", requests, "--clients", 8, *options).stdout.decode()
    assert re.search(rf"\b{requests} succeeded, 0 failed, 0 errored", report), report
    assert f"status codes: {requests} 2xx" in report, report


def assert_refused(reply, policy, reason):
    assert reply.status == 403
    assert reply.headers["content-type"] == ["application/problem+json"]
    assert [name for name in reply.headers if name.startswith("x-safenom-")] == ["x-safenom-violation"]
    assert (reply.json()["policy"], reply.json()["reason"]) == (policy, reason)
