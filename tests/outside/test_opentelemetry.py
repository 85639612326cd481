"""The OpenTelemetry example: Flask calls Node, which calls a file server. Run `npm ci` in its folder first."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import requests
from conftest import DEADLINE, ROOT, free_port, wait_for, wait_for_port

EXAMPLE = ROOT / "examples" / "opentelemetry"
POLICY = "own_notes_only"
TRACE_ID = "ab" * 16
TRACEPARENT = {"traceparent": f"00-{TRACE_ID}-{'cd' * 8}-01"}
FORGED = f"safenom={'0' * 32}"


def members(count, size):
    return ",".join(f"k{number:03}=".ljust(size, "v") for number in range(count))


HOSTILE = {
    "baggage with 64 members": {"baggage": members(64, 8)},
    "baggage with 180 members": {"baggage": members(180, 8)},
    "baggage of 8192 bytes": {"baggage": members(3, 2730)},
    "baggage past every limit": {"baggage": members(300, 40)},
    "baggage with one huge member": {"baggage": members(1, 8192)},
    "baggage that grows when encoded again": {"baggage": ",".join(f"k{n}={'/' * 2000}" for n in range(4))},
    "malformed baggage": {"baggage": ',,=;=,no value,a="b\\,%zz=%,c=\xff'},
    "baggage with a handle": {"baggage": f"a=1,{FORGED}, safenom = 12 ;p"},
    "baggage with a percent-encoded handle": {"baggage": f"%73afenom={'0' * 32}"},
    "baggage with a padded handle": {"baggage": f"safenom+={'0' * 32},%20safenom={'0' * 32}"},
    "full tracestate": {"tracestate": members(32, 15)},
    "tracestate past every limit": {"tracestate": members(40, 300)},
    "malformed tracestate": {"tracestate": "UPPER=1,=,a=b=c,no value,d=\xff"},
    "tracestate with a repeated key": {"tracestate": "a=1,a=2"},
    "tracestate with a handle": {"tracestate": f"a=1,{FORGED}"},
    "a handle everywhere": {"baggage": FORGED, "tracestate": FORGED, "x-safenom-ctx": "0" * 32},
}


class Files(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.seen.append(self.headers)
        super().do_GET()

    def log_message(self, *_):
        pass


class Notes:
    """The running example. `reads` has the headers of each request that reached the file server."""

    def __init__(self, front, store, reads):
        self.front, self.store, self.reads = front, store, reads

    def get(self, headers, user="ann", name="todo.txt", **query):
        with requests.Session() as session:
            session.trust_env = False
            url = f"http://{self.front.ingress}/notes"
            return session.get(
                url, params={"name": name, **query}, headers=headers | {"x-user": user}, timeout=DEADLINE
            )

    def outcome(self, headers, **query):
        response = self.get(headers, **query)
        refused = response.headers.get("x-safenom-violation") == POLICY
        return response.status_code, response.json()["reason"] if refused else response.text

    def metric(self, name, **labels):
        return self.front.metric(name, **labels), self.store.metric(name, **labels)

    def enforces(self, headers, case=""):
        """One request is served, and each service's bug is stopped before its callee."""
        fetches, reads = self.store.metric("safenom_requests_total", direction="ingress"), len(self.reads)
        assert self.outcome(headers) == (200, "water the plants\n"), case
        assert self.outcome(headers, owner="bob") == (403, "not_equal"), case
        assert self.outcome(headers, name="../bob/todo.txt") == (403, "not_equal"), case
        assert self.store.metric("safenom_requests_total", direction="ingress") == fetches + 2, case
        assert len(self.reads) == reads + 1, case


@pytest.fixture
def files():
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=EXAMPLE / "files")) as server:
        server.seen = []
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def start(spawn, sidecar, files):
    assert (EXAMPLE / "node_modules").is_dir(), f"run `npm ci` in {EXAMPLE}"

    def notes(*flags, propagators="tracecontext,baggage"):
        def beside(name, port, *more):
            return sidecar(EXAMPLE / "notes.snom", "--service", name, "--upstream", f"127.0.0.1:{port}", *more, *flags)

        node_port, flask_port = free_port(), free_port()
        store = beside("store", node_port, "--route", f"notes-files=127.0.0.1:{files.server_port}")
        front = beside("notes", flask_port, "--route", f"store={store.ingress}", "--edge")

        env = {"HTTP_PROXY": f"http://{store.egress}", "PORT": str(node_port)}
        spawn(["node", "--require", "./tracing.js", "store.js"], env, cwd=EXAMPLE)
        env = {f"OTEL_{signal}_EXPORTER": "none" for signal in ("TRACES", "METRICS", "LOGS")}
        env |= {"HTTP_PROXY": f"http://{front.egress}", "OTEL_PROPAGATORS": propagators}
        instrument = Path(sys.executable).with_name("opentelemetry-instrument")
        spawn(
            [instrument, sys.executable, "-m", "flask", "--app=notes", "run", f"--port={flask_port}"], env, cwd=EXAMPLE
        )
        wait_for_port(node_port)
        wait_for_port(flask_port)
        return Notes(front, store, files.seen)

    return notes


@pytest.mark.parametrize("headers", [{}, TRACEPARENT], ids=["untraced", "traced"])
def test_each_service_is_kept_to_the_policy(start, headers):
    notes = start()
    notes.enforces(headers)
    assert notes.metric("safenom_violations_total", policy=POLICY, reason="not_equal", action="blocked") == (1, 1)
    assert notes.metric("safenom_violations_total") == (1, 1)
    assert notes.metric("safenom_executions_total", verdict="satisfied") == (1, 0)
    assert notes.metric("safenom_executions_total", verdict="violated") == (2, 0)
    assert notes.metric("safenom_executions_total") == (3, 0)
    assert notes.metric("safenom_orphan_calls_total") == (0, 0)
    wait_for(lambda: notes.metric("safenom_held_requests") == (0, 0), "held state to be freed")


def test_baggage_alone_is_enough(start):
    notes = start("--service-headers", "baggage")
    for case, headers in ({"untraced": {}, "traced": TRACEPARENT} | HOSTILE).items():
        notes.enforces(headers, case)
    assert notes.metric("safenom_orphan_calls_total") == (0, 0)


def test_both_bugs_leak_a_note_in_log_mode(start):
    notes = start("--mode", "log")
    assert notes.outcome({}, owner="bob") == (200, "buy Ann's present\n")
    assert notes.outcome({}, name="../bob/todo.txt") == (200, "buy Ann's present\n")
    assert notes.metric("safenom_violations_total", action="logged") == (1, 1)


def test_the_clients_trace_context_arrives_without_the_handle(start):
    notes = start()
    for sampled in ("00", "01"):
        context = {"baggage": "tenant=blue", "tracestate": "vendor=1"}
        assert notes.get(context | {"traceparent": f"00-{TRACE_ID}-{'cd' * 8}-{sampled}"}).status_code == 200
        seen = notes.reads[-1]
        assert {name: seen[name] for name in context} == context
        assert seen["traceparent"].split("-")[1::2] == [TRACE_ID, sampled]
        assert "x-safenom-ctx" not in seen


@pytest.mark.parametrize("traceparent", [{}, TRACEPARENT, {"traceparent": "00-zz"}], ids=["none", "valid", "malformed"])
def test_hostile_trace_context_changes_no_verdict(start, traceparent):
    notes = start()
    for case, headers in HOSTILE.items():
        notes.enforces(headers | traceparent, case)
    assert notes.metric("safenom_violations_total") == (len(HOSTILE), len(HOSTILE))
    assert notes.metric("safenom_orphan_calls_total") == (0, 0)


def test_users_who_share_a_trace_id_get_their_own_verdicts(start):
    notes = start()

    def read_anns_note(user):
        return notes.outcome(TRACEPARENT, user=user, name="../ann/todo.txt")

    with ThreadPoolExecutor(6) as pool:
        outcomes = list(pool.map(read_anns_note, ["ann", "bob"] * 20))
    assert outcomes == [(200, "water the plants\n"), (403, "not_equal")] * 20


def test_a_service_that_drops_baggage_fails_closed_for_an_untraced_client(start):
    notes = start(propagators="tracecontext")
    notes.enforces(TRACEPARENT)
    # No sidecar can tie the call to its request, so this is egress's refusal as Flask relays it.
    response = notes.get({})
    assert (response.status_code, response.json()["reason"]) == (403, "no_execution")
    assert len(notes.reads) == 1
    assert notes.metric("safenom_orphan_calls_total", api="NotesFetch") == (1, 0)


def test_the_traceparent_carrier_makes_up_for_dropped_baggage(start):
    notes = start("--carrier", "traceparent", propagators="tracecontext")
    for traceparent in ({}, {"traceparent": "00-zz"}):
        for case in ("full tracestate", "malformed tracestate", "tracestate with a repeated key"):
            notes.enforces(HOSTILE[case] | traceparent, case)
    assert notes.metric("safenom_orphan_calls_total") == (0, 0)


@pytest.mark.parametrize("name", ["..%2fbob/todo.txt", "x;%2f..%2f..%2fbob%2ftodo.txt"])
def test_an_encoded_slash_does_not_leave_the_folder(start, name):
    notes = start()
    # The file server decodes the whole path before it resolves `..`.
    response = notes.get({}, name=name)
    assert response.status_code in (400, 403), response.text
    assert not notes.reads
