"""The real tracing libraries pass the handle on, whatever a client sends.

They try to reach their agents, so `tests/it/outside.rs` runs this file in a network namespace with no way out.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import requests
from chain import assert_settled
from conftest import DEADLINE, ROOT, free_port, wait_for_port

POLICY = """
api Orders = GET "/orders" | GET "/stream" { call user = header "x-user" }
api Rows = GET "/rows" { call owner = query "owner" }
policy own_rows { new u { call Orders(user = u) (call Rows(owner = u) ret Rows)* ret Orders } }
"""
CARRIERS = {"datadog": [], "sentry": ["--carrier", "sentry"], "jaeger": ["--carrier", "uber-trace-id"], "w3c": []}
TRACE, SPAN = "ab" * 16, "cd" * 8
HOSTILE = [
    {},
    *({"uber-trace-id": value} for value in ("x", "0:0:0:0", f"{TRACE}:{SPAN}:0:1", f"{TRACE}:{SPAN}:0")),
    {"uber_trace_id": "x", "jaeger-debug-id": "1", "uberctx-a": "%zz"},
    {f"uberctx-k{number}": "v" * 100 for number in range(70)},
    *({"sentry-trace": value} for value in ("x", TRACE, f"{TRACE}-{SPAN}-1", f"{TRACE}-{SPAN}-0")),
    {"sentry-trace": f"{TRACE}-{SPAN}", "baggage": f"sentry-trace_id={TRACE},sentry-org_id=1,sentry-safenom=0"},
    *({"baggage": value} for value in ("a=", "a", "=b", "a=1;p", "a=%20", ",".join(f"k{n}=v" for n in range(100)))),
    {"baggage": ",".join(f"k{n}={'/' * 2000}" for n in range(4))},
    {"x-datadog-trace-id": "x", "x-datadog-parent-id": "0", "x-datadog-tags": "=,"},
    {"x-datadog-trace-id": "1", "x-datadog-parent-id": "2", "traceparent": f"00-{TRACE}-{SPAN}-01"},
    {"traceparent": "x", "ot-baggage-safenom": "0"},
]


class Rows(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.before_reply()
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.path.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def db():
    with ThreadingHTTPServer(("127.0.0.1", 0), Rows) as server:
        server.before_reply = lambda: None
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def start(spawn, sidecar, db):
    def shop(tracer):
        port = free_port()
        flags = ["--upstream", f"127.0.0.1:{port}", "--route", f"db=127.0.0.1:{db.server_port}", "--edge"]
        front = sidecar(POLICY, *flags, *CARRIERS[tracer])
        env = {"TRACER": tracer, "HTTP_PROXY": f"http://{front.egress}"}
        command = [sys.executable, "-m", "flask", "--app=traced_service", "run", f"--port={port}"]
        if tracer in ("datadog", "sentry"):
            env["PYTHONPATH"] = str(ROOT / "target" / "ci" / "tracers")
        else:
            env |= {f"OTEL_{signal}_EXPORTER": "none" for signal in ("TRACES", "METRICS", "LOGS")}
            env["OTEL_PROPAGATORS"] = "jaeger" if tracer == "jaeger" else "tracecontext,baggage"
            command.insert(0, Path(sys.executable).with_name("opentelemetry-instrument"))
        spawn(command, env, cwd=Path(__file__).parent)
        wait_for_port(port)
        return front

    return shop


def get(front, target, headers):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(f"http://{front.ingress}{target}", headers=headers | {"x-user": "ann"}, timeout=DEADLINE)


@pytest.mark.parametrize("tracer", CARRIERS)
def test_no_header_of_a_clients_loses_the_handle(start, tracer):
    front = start(tracer)
    for headers in HOSTILE:
        statuses = [get(front, f"/orders?owner={owner}", headers).status_code for owner in ("ann", "bob")]
        assert statuses == [200, 403], headers
    assert_settled(front, satisfied=len(HOSTILE), violated=len(HOSTILE))


@pytest.mark.parametrize("tracer", CARRIERS)
def test_two_requests_of_one_trace_keep_their_own_calls(start, db, tracer):
    front = start(tracer)
    both_have_called = threading.Barrier(2)
    db.before_reply = lambda: both_have_called.wait(DEADLINE)
    headers = {"traceparent": f"00-{TRACE}-{SPAN}-01", "sentry-trace": f"{TRACE}-{SPAN}"}
    headers["uber-trace-id"] = f"{TRACE}:{SPAN}:0:1"
    with ThreadPoolExecutor() as pool:
        for _ in range(20):
            responses = pool.map(lambda target: get(front, target, headers), ["/orders?owner=ann", "/banner?owner=all"])
            assert [response.status_code for response in responses] == [200, 200]
    assert_settled(front, satisfied=20)
    assert front.metric("safenom_orphan_calls_total") == 0


def test_a_read_inside_a_flask_stream_is_checked(start):
    front = start("w3c")
    assert get(front, "/stream?owner=ann", {}).text == "first\n/rows?owner=ann"
    # Which of the two it is depends on whether the sidecar has read the head before the call.
    with pytest.raises((requests.exceptions.ChunkedEncodingError, requests.HTTPError)):
        get(front, "/stream?owner=bob", {}).raise_for_status()
    assert get(front, "/stream?owner=bob&forget=1", {}).status_code == 200
    assert_settled(front, satisfied=1, violated=1, unverifiable=1)
