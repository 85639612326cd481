"""Real clients see what they would have seen without the sidecar. So each test also runs without one."""

import http.client
import queue
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc
import pytest
import requests
from chain import Authority, Chain
from conftest import DEADLINE, free_port, wait_for, wait_for_port
from grpc import StatusCode
from grpc_bank import IMPORT, Bank, Order, fails_with, open_rig, services
from nginx_server import nginx_starter
from web_clients import curl, run

nginx = pytest.fixture(nginx_starter)
rig = pytest.fixture(open_rig)

WATCHING = """
api Page = ANY "/{*path}" { call user = query "user" }
policy no_mallory { call Page(user != "mallory") any* }
"""
WATCHING_GRPC = (
    IMPORT
    + """
api Pay = grpc "bank.Bank/Pay" { call user = proto "user" }
api Watch = grpc "bank.Bank/Watch" { call user = proto "user" ret user = proto "user" }
policy pay { call Pay(user != "mallory") ret Pay }
policy watch abortable { new u { call Watch(user = u) ret Watch(user = u) } }
"""
)
ANN = Order(user="ann")


@pytest.fixture(params=["without", "with", "watching"])
def front(request, sidecar):
    """Gives the address at which a client finds the service on `port`."""

    def address(port, policy=WATCHING):
        if request.param == "without":
            return f"127.0.0.1:{port}"
        return sidecar(policy if request.param == "watching" else "", "--upstream", f"127.0.0.1:{port}").ingress

    return address


class Service(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    user = None

    def do_GET(self):
        if self.path == "/poll":
            self.server.events.put("waiting")
            self.server.events.put(self.rfile.read())
        elif self.path == "/hints":
            self.wfile.write(b"HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n")
            self.reply(200)
        elif self.path == "/relayed":
            self.wfile.write(b"HTTP/1.1 200 \r\n" + b"Transfer-Encoding: chunked\r\n" * 2 + b"\r\n2\r\nhi\r\n0\r\n\r\n")
        elif self.path == "/private":
            self.user = self.headers.get("Authorization", self.user)
            self.reply(200 if self.user else 401)
        else:
            self.reply(200, self.path.encode())

    def reply(self, status, body=b""):
        self.wfile.write(b"HTTP/1.1 %d Status\r\nContent-Length: %d\r\n\r\n%s" % (status, len(body), body))

    def log_message(self, *_):
        pass


@pytest.fixture
def service():
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.events = queue.Queue()
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


def session():
    client = requests.Session()
    client.trust_env = False
    return client


def test_a_connection_that_has_logged_in_serves_no_other_client(front, service):
    url = f"http://{front(service.server_port)}/private"
    with session() as first, session() as second:
        assert first.get(url, headers={"Authorization": "Negotiate YII"}).status_code == 200
        assert [client.get(url).status_code for client in (second, first)] == [401, 200]


def test_a_close_by_nginx_reaches_the_client(front, nginx):
    settings = "keepalive_requests 2; keepalive_timeout 2s 7; location / { return 200 '$connection_requests'; }"
    address = front(nginx(settings))
    client = http.client.HTTPConnection(address, timeout=DEADLINE)
    seen = []
    for _ in range(3):
        client.request("POST", "/", "body")
        response = client.getresponse()
        seen.append((response.read(), response.headers["Connection"], response.headers["Keep-Alive"]))
    kept = (b"1", "keep-alive", "timeout=7")
    assert seen == [kept, (b"2", "close", None), kept]
    assert client.sock.recv(1) == b""


def test_a_hang_up_on_a_long_poll_reaches_the_service(front, service, spawn):
    client = spawn(["curl", "--disable", "--silent", f"http://{front(service.server_port)}/poll"])
    assert service.events.get(timeout=DEADLINE) == "waiting"
    client.kill()
    assert service.events.get(timeout=DEADLINE) == b""


@pytest.mark.parametrize("target", ['/q?query=up{job="api"}', "/q?where=n>5"])
def test_an_unescaped_target_arrives_as_it_was_sent(front, service, target):
    assert curl("--globoff", f"http://{front(service.server_port)}{target}").body.decode() == target


def test_an_unescaped_target_is_served_over_http_2(front, nginx):
    address = front(nginx("return 200 '$arg_where';", http2=True))
    reply = curl("--globoff", "--http2-prior-knowledge", f'http://{address}/q?where=n>"5"')
    assert requests.utils.unquote(reply.body.decode()) == 'n>"5"'


def test_a_reply_that_says_chunked_twice_is_delivered(front, service):
    assert curl(f"http://{front(service.server_port)}/relayed").body == b"hi"


def test_informational_responses_arrive(front, service):
    dialogue = curl(f"http://{front(service.server_port)}/hints").dialogue
    received = [line[2:].strip() for line in dialogue.splitlines() if line.startswith("< ")]
    assert received[:3] == ["HTTP/1.1 102 Processing", "HTTP/1.1 103 Early Hints", "Link: </a.css>"]


def test_a_proxy_protocol_header_reaches_nginx(front, nginx):
    port = free_port()
    nginx(f"listen 127.0.0.1:{port} proxy_protocol; return 200 '$proxy_protocol_addr';")
    assert curl("--haproxy-protocol", f"http://{front(port)}/").body == b"127.0.0.1"


@pytest.mark.parametrize(("http2", "version"), [(False, "1.1"), (True, "2")])
def test_plain_curl_over_tls_gets_a_version_that_the_service_speaks(sidecar, nginx, tmp_path, http2, version):
    authority = Authority(tmp_path / "mesh")
    chain = Chain(sidecar, "ingress", WATCHING, "shop", nginx("return 200;", http2), *authority.flags("shop"))
    options = ["--cacert", authority.cert, "--connect-to", f"shop:443:{chain.address}"]
    replies = [curl(f"https://shop/?user={user}", *options) for user in ("ann", "mallory")]
    assert [(reply.status, reply.version) for reply in replies] == [(200, version), (403, version)]


@pytest.mark.parametrize("version", [["--h1"], []], ids=["http1", "http2"])
def test_clients_that_arrive_during_a_stop_are_served(sidecar, nginx, version):
    stopping = sidecar("", "--upstream", f"127.0.0.1:{nginx('return 200;', not version)}", "--grace", "1h")
    stopping.process.terminate()
    wait_for(lambda: any(line["message"] == "stopping" for line in stopping.log), "the stop to begin")
    report = run("h2load", f"http://{stopping.ingress}/", "--requests", 20, "--clients", 20, *version).stdout.decode()
    assert "20 succeeded, 0 failed" in report, report
    assert stopping.process.wait(DEADLINE) == 0


@pytest.fixture
def bank_process(spawn):
    """A gRPC server that can be killed or frozen. It answers with its port, and its streams never end."""

    def start(port=None):
        port = port or free_port()
        process = spawn([sys.executable, __file__, port], cwd=Path(__file__).parent)
        processes.append(process)
        wait_for_port(port)
        return process, port

    processes = []
    yield start
    for process in processes:
        process.kill()


def stub_for(target, *options):
    quick = [("grpc.initial_reconnect_backoff_ms", 100), ("grpc.max_reconnect_backoff_ms", 100)]
    alone = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    return services.BankStub(grpc.insecure_channel(target, [*quick, *alone, *options]))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stops", "dies"])
def test_a_grpc_client_moves_to_its_other_address(front, bank_process, how):
    servers = dict(reversed(bank_process()) for _ in range(2))
    stub = stub_for("ipv4:" + ",".join(front(port, WATCHING_GRPC) for port in servers))
    chosen = servers.pop(stub.Pay(ANN, timeout=DEADLINE).id)
    chosen.send_signal(how)
    chosen.wait(DEADLINE)

    def answerer():
        try:
            return stub.Pay(ANN, timeout=DEADLINE).id
        except grpc.RpcError as error:
            # The one call that is written before the client has read of the close.
            assert error.code() == StatusCode.UNAVAILABLE
            return stub.Pay(ANN, timeout=DEADLINE).id

    assert [answerer()] == list(servers)


def test_wait_for_ready_waits(front, rig):
    port = free_port()
    channel = grpc.insecure_channel(front(port, WATCHING_GRPC), [("grpc.max_reconnect_backoff_ms", 100)])
    stub = services.BankStub(channel)
    with fails_with(StatusCode.UNAVAILABLE):
        stub.Pay(ANN, timeout=DEADLINE)
    waiting = stub.Pay.future(ANN, timeout=DEADLINE, wait_for_ready=True)
    rig.serve(Bank(), port)
    assert waiting.result().user == "ann"


def test_a_server_that_is_killed_in_a_stream_is_unavailable(front, bank_process):
    process, port = bank_process()
    replies = stub_for(front(port, WATCHING_GRPC)).Watch(ANN, timeout=DEADLINE)
    assert next(replies).user == "ann"
    process.kill()
    with fails_with(StatusCode.UNAVAILABLE):
        next(replies)


KEEP_ALIVE = [
    ("grpc.keepalive_time_ms", 200),
    ("grpc.keepalive_timeout_ms", 2000),
    ("grpc.http2.ping_timeout_ms", 2000),
    ("grpc.http2.max_pings_without_data", 0),
]


def test_keep_alive_pings_find_a_frozen_server(front, bank_process):
    process, port = bank_process()
    replies = stub_for(front(port, WATCHING_GRPC), *KEEP_ALIVE).Watch(ANN, timeout=DEADLINE)
    assert next(replies).user == "ann"
    process.send_signal(signal.SIGSTOP)
    with fails_with(StatusCode.UNAVAILABLE):
        next(replies)


def test_a_client_that_pings_too_often_is_told_so(front, bank_process):
    replies = stub_for(front(bank_process()[1], WATCHING_GRPC), *KEEP_ALIVE).Watch(ANN, timeout=DEADLINE)
    with pytest.raises(grpc.RpcError, match="(?i)too.many.pings"):
        list(replies)


def serve_bank(port):
    class Endless(Bank):
        def Pay(self, order, context):
            return super().Pay(Order(user=order.user, id=port), context)

        def Watch(self, order, context):
            yield self.Pay(order, context)
            threading.Event().wait(DEADLINE)

    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    server = grpc.server(ThreadPoolExecutor(2))
    services.add_BankServicer_to_server(Endless(), server)
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    signal.sigwait([signal.SIGTERM])
    server.stop(DEADLINE).wait()


if __name__ == "__main__":
    serve_bank(int(sys.argv[1]))
