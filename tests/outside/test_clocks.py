"""Sidecars whose clocks disagree."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import requests
from chain import verdicts
from conftest import CLEAN_ENV, DEADLINE

POLICY = """
api Get = GET "/" { call user = header "x-user" ret user = header "x-user" }
policy same_user { new u { call Get(user = u) ret Get(user = u) } }
"""


class AlwaysAnn(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(204)
        self.send_header("x-user", "ann")
        self.end_headers()


@pytest.fixture
def service():
    with ThreadingHTTPServer(("127.0.0.1", 0), AlwaysAnn) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(("skew", "refusal"), [("-3d", None), ("-9m", None), ("+9m", None), ("+11m", "bad_state")])
def test_a_callee_takes_state_until_its_clock_is_ten_minutes_ahead(sidecar, service, monkeypatch, skew, refusal):
    with monkeypatch.context() as patch:
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        faked = {"LD_PRELOAD": str(library), "FAKETIME": skew, "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
        for name, value in faked.items():
            patch.setitem(CLEAN_ENV, name, value)
        callee = sidecar(POLICY, "--upstream", service)
    caller = sidecar(POLICY, "--route", f"db={callee.ingress}", "--mesh", "db")

    with requests.Session() as session:
        session.trust_env = False
        for user, expected in (("ann", refusal), ("bob", refusal or "not_equal")):
            response = session.get(f"http://{caller.egress}/", headers={"host": "db", "x-user": user}, timeout=DEADLINE)
            assert (response.json()["reason"] if response.status_code != 204 else None) == expected
    assert verdicts(caller) == ({"violated": 2} if refusal else {"satisfied": 1, "violated": 1})
