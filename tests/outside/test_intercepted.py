"""Traffic that iptables brings to egress, beside the same traffic with no sidecar. It takes root."""

import ctypes
import os
import socket
import socketserver
import subprocess
import threading
import urllib.request
from collections import Counter

import pytest
from conftest import DEADLINE, free_port, wait_for_port
from nginx_server import nginx_starter
from web_clients import curl, run

nginx = pytest.fixture(nginx_starter)

CLONE_NEWNET = 0x40000000
SIDECAR_GROUP = 16006
# Connections to the first are intercepted. The second is a Service's, in front of two replicas.
REMOTE, SERVICE = "10.77.0.2", "10.77.0.9"
POLICY = """
api Rows = GET "/rows" on "localhost" { call user = query "user" }
policy no_mallory { call Rows(user != "mallory") ret Rows }
"""


def shell(line):
    subprocess.run(line.split(), check=True, env={"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"})


@pytest.fixture
def namespace():
    """Moves this thread, and all that it starts, into a network of its own with no way out."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net") as home:
        assert libc.unshare(CLONE_NEWNET) == 0, "making a network namespace takes root"
        try:
            shell("ip link set lo up")
            shell("ip address add 10.77.1.1/32 dev lo")
            shell("ip route add local 10.77.0.0/24 dev lo src 10.77.1.1 table local")
            yield
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


def intercept(sidecar):
    proxy = sidecar(POLICY, "--transparent", group=SIDECAR_GROUP)
    others = f"-p tcp -d 10.77.0.0/24 -m owner ! --gid-owner {SIDECAR_GROUP}"
    shell(f"iptables -t nat -I OUTPUT {others} -j REDIRECT --to-ports {proxy.egress.split(':')[1]}")
    return proxy


@pytest.fixture(params=["without", "with"])
def proxy(request, namespace, sidecar):
    return intercept(sidecar) if request.param == "with" else None


def test_connections_are_spread_over_the_replicas(proxy, nginx):
    for name, share in [("a", "-m statistic --mode nth --every 2 --packet 0"), ("b", "")]:
        port = nginx(f"return 200 {name};")
        shell(f"iptables -t nat -A OUTPUT -p tcp -d {SERVICE} {share} -j DNAT --to-destination 127.0.0.1:{port}")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    answers = Counter(direct.open(f"http://{SERVICE}/", timeout=DEADLINE).read() for _ in range(200))
    assert answers == {b"a": 100, b"b": 100}


class Echo(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            self.wfile.write(line)


@pytest.mark.parametrize(
    "message",
    [
        b'<14>1 - h a - - - "GET /x HTTP/1.1" 200\n',
        b"get /page\r\n",
        b"CONNECT /_goRPC_ HTTP/1.0\n\n",
        b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nEHLO shop\r\n",
    ],
)
def test_what_only_resembles_http_passes_as_bytes(proxy, message):
    with socketserver.TCPServer(("0.0.0.0", 0), Echo) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with socket.create_connection((REMOTE, server.server_address[1]), DEADLINE) as client:
            client.sendall(message)
            assert client.makefile("rb").read(len(message)) == message


@pytest.mark.parametrize("tunnel", [[], ["--proxytunnel"]], ids=["absolute", "connect"])
def test_a_forward_proxy_works_and_the_real_target_is_checked(proxy, nginx, spawn, tmp_path, tunnel):
    db, port = nginx("return 200 '$arg_user';"), free_port()
    (tmp_path / "tinyproxy.conf").write_text(f"Port {port}\nBasicAuth shop word\nLogLevel Critical\n")
    spawn(["tinyproxy", "-d", "-c", tmp_path / "tinyproxy.conf"])
    wait_for_port(port)
    route = ["--proxy", f"http://{REMOTE}:{port}", *tunnel]

    def read(user):
        return curl(*route, "--proxy-user", "shop:word", f"http://localhost:{db}/rows?user={user}")

    assert read("ann").body == b"ann"
    assert read("mallory").status == (403 if proxy else 200)
    assert b" 407 " in run("curl", "--disable", "--include", *route, f"http://localhost:{db}/rows").stdout


def test_quitquitquit_is_refused_through_a_redirect_and_from_elsewhere(namespace, sidecar):
    proxy = sidecar("", "--admin", "0.0.0.0:16090")
    shell("iptables -t nat -A OUTPUT -p tcp --dport 80 -j REDIRECT --to-ports 16090")
    for address, status in [(f"{REMOTE}:16090", 403), ("127.0.0.1:80", 403), ("127.0.0.1:16090", 200)]:
        assert curl("--request", "POST", f"http://{address}/quitquitquit").status == status
    assert proxy.process.wait(DEADLINE) == 0
