"""The sidecar's ports for probes, which a kubelet reaches with no certificate."""

import json
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from conftest import DEADLINE, free_port

CHECK = "/grpc.health.v1.Health/Check"
SERVING = b"\x08\x01"


def test_only_a_health_check_gets_through_a_grpc_probes_port(sidecar):
    seen = []

    class Anything(grpc.GenericRpcHandler):
        def service(self, details):
            seen.append((details.method, "secret" in dict(details.invocation_metadata)))
            return grpc.unary_unary_rpc_method_handler(lambda request, context: SERVING)

    server = grpc.server(ThreadPoolExecutor(1), [Anything()])
    probe = {"listen": free_port(), "port": server.add_insecure_port("127.0.0.1:0")}
    server.start()
    sidecar("", "--probe", json.dumps(probe))
    with grpc.insecure_channel(f"127.0.0.1:{probe['listen']}", [("grpc.enable_http_proxy", 0)]) as channel:
        assert channel.unary_unary(CHECK)(b"", timeout=DEADLINE, metadata=[("secret", "x")]) == SERVING
        with pytest.raises(grpc.RpcError):
            channel.unary_unary("/bank.Bank/Pay")(b"", timeout=DEADLINE)
        assert seen == [(CHECK, False)]
        server.stop(0).wait()
        with pytest.raises(grpc.RpcError):
            channel.unary_unary(CHECK)(b"", timeout=DEADLINE)
