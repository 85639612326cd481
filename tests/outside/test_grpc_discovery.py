"""Policies that are discovered or learned from a Flask frontend's calls to a grpcio service."""

import contextlib
import re
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import flask
import grpc
import pytest
import requests
from conftest import BINARIES, DEADLINE
from werkzeug.serving import make_server

PROTO = Path(__file__).with_name("places.proto")
messages, services = grpc.protos_and_services(PROTO.name)
APIS = f"""
import "{PROTO}"
api Page = GET "/near" {{ call user = header "x-user" call lat = query "lat" call limit = query "limit" }}
api Near = grpc "places.Places/Near" {{ call user = proto "asker.name" call lat = proto "lat" call limit = proto "limit" }}
"""


class Places:
    def Near(self, question, context):
        first = 1000 + int(abs(question.lon) * 100)
        return messages.Answer(places=[{"id": first + n, "visitor": question.asker.name} for n in range(3)])

    def Describe(self, wanted, context):
        return messages.Answer()


def frontend(stub):
    app = flask.Flask(__name__)

    @app.get("/near")
    def near():
        args, headers = flask.request.args, flask.request.headers
        fault, context = headers.get("x-fault"), [("baggage", headers["baggage"])]
        question = messages.Question(
            asker={"name": "mallory" if fault == "swap" else headers["x-user"]},
            lat=float(args["lat"]),
            lon=float(args["lon"]),
            limit=int(args.get("limit", 25)),
        )
        with contextlib.suppress(grpc.RpcError):
            found = [place.id for place in stub().Near(question, metadata=context, timeout=DEADLINE).places]
            wanted = messages.Wanted(ids=[7777777] if fault == "guess" else found[1:])
            stub().Describe(wanted, metadata=context, timeout=DEADLINE)
        return "ok"

    return app


@pytest.fixture
def start(sidecar):
    """Starts both services and the frontend's sidecar. Gives that sidecar, and a function that asks it."""
    with contextlib.ExitStack() as cleanup:
        backend = grpc.server(ThreadPoolExecutor(2))
        services.add_PlacesServicer_to_server(Places(), backend)
        port = backend.add_insecure_port("127.0.0.1:0")
        backend.start()
        cleanup.callback(backend.stop, None)

        def run(policy, *flags):
            server = make_server("127.0.0.1", 0, frontend(lambda: stub))
            threading.Thread(target=server.serve_forever, daemon=True).start()
            cleanup.callback(server.shutdown)
            proxy = sidecar(policy, f"--upstream=127.0.0.1:{server.port}", f"--route=places=127.0.0.1:{port}", *flags)
            channel = grpc.insecure_channel("places:50051", [("grpc.http_proxy", f"http://{proxy.egress}")])
            stub = services.PlacesStub(cleanup.enter_context(channel))
            session = cleanup.enter_context(requests.Session())
            session.trust_env = False

            def ask(query, user="zed", fault=None):
                headers = {"x-user": user, "x-fault": fault}
                return session.get(
                    f"http://{proxy.ingress}/near?{query}", headers=headers, timeout=DEADLINE
                ).status_code

            return proxy, ask

        yield run


def safenom(*args, **options):
    return subprocess.run([BINARIES / "safenom", *args], check=True, text=True, timeout=DEADLINE, **options)


@pytest.fixture
def recording(start, tmp_path):
    path = tmp_path / "front.jsonl"
    proxy, ask = start("", f"--record={path}", "--discover")
    for n in range(8):
        assert ask(f"lat=37.{n}5&lon=-122.{n}7&limit={100 + n}", user=f"secret-user{n % 3}") == 200
    proxy.process.terminate()
    proxy.process.wait(DEADLINE)
    # Some of the packed ids parse as a message, whose field numbers would give them away.
    assert not re.search(r"secret|proto 1\.\d\d", path.read_text())
    return path


def test_flows_through_protobuf_are_named_and_enforced(start, recording, tmp_path):
    unnamed = safenom("discover", recording, capture_output=True)
    assert "--proto" in unnamed.stderr
    assert "policy " not in unnamed.stdout.replace("Each policy", "")

    output = tmp_path / "policies" / "found.snom"
    output.parent.mkdir()
    with output.open("w") as file:
        safenom("discover", "--proto", PROTO, recording, stdout=file)
    found = output.read_text()
    for part in [
        'import "../',
        'proto "asker.name"',
        'each proto "places.*.visitor"',
        "all ids in ids",
        "32-bit float",
    ]:
        assert part in found
    assert "8 traces: 8 ok" in safenom("replay", "--policy", output, recording, capture_output=True).stderr

    output.write_text(found.replace(" log ", " "))
    _, ask = start(output)
    query = "lat=37.774929&lon=-122.419416"
    assert [ask(query), ask(query + "&limit=0"), ask("lon=1")] == [200, 200, 400]
    assert [ask(query, fault="swap"), ask(query, fault="guess")] == [403, 403]


def test_learn_compares_no_text_with_a_float(start, recording, tmp_path):
    (tmp_path / "apis.snom").write_text(APIS)
    learned = safenom("learn", "--policy", tmp_path / "apis.snom", recording, capture_output=True).stdout
    _, ask = start(APIS + learned.replace(" log ", " "))
    query = "lat=37.774929&lon=-122.419416"
    assert [ask(query + "&limit=5"), ask(query), ask("lon=1"), ask(query, fault="swap")] == [200, 200, 400, 403]
