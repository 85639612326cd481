"""curl and h2load, in each version of HTTP and along each way to a service."""

import hashlib
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from chain import Authority, Chain
from nginx_server import nginx_starter
from web_clients import assert_refused, curl, fetch, load

nginx = pytest.fixture(nginx_starter)
every_way = pytest.mark.parametrize("way", ["ingress", "proxy", "connect"])

POLICY = """
api Profile = GET "/users/{name}" on "shop" {
  call user = path "name"
  ret user = json "user"
}
api Upload = PUT "/files/{name}" on "shop" { call name = path "name" }
api Order = POST "/orders" on "shop" { call user = json "user" }
api Form = POST "/forms" on "shop" { call user = form "user" }

policy own_profile { new u { call Profile(user != "mallory", user = u) ret Profile(user = u) } }
policy no_secrets { call Upload(name != "secret") ret Upload }
policy known_buyer { call Order(user = "zoë b") ret Order }
policy known_sender { call Form(user = "zoë b") ret Form }
"""
# Every profile is Ann's, so asking for Bob's gets a reply that violates.
PROFILES = """
location /users/ { return 200 '{"user": "ann", "protocol": "$server_protocol", "upgrade": "$http_upgrade"}'; }
location /orders { return 200 '{}'; }
"""


class Store(BaseHTTPRequestHandler):
    """Answers with the digest of the body that it got, and turns /files/locked down before any is sent."""

    protocol_version = "HTTP/1.1"

    def handle_expect_100(self):
        if self.path == "/files/locked":
            self.send_error(401)
            return False
        return super().handle_expect_100()

    def do_PUT(self):
        digest = hashlib.sha256(self.rfile.read(int(self.headers["Content-Length"]))).hexdigest()
        self.send_response(200)
        self.send_header("Content-Length", str(len(digest)))
        self.end_headers()
        self.wfile.write(digest.encode())

    do_POST = do_PUT


@pytest.fixture
def store():
    with ThreadingHTTPServer(("127.0.0.1", 0), Store) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server.server_port
        server.shutdown()


def assert_profiles_are_watched(chain, get, version, onward):
    reply = get("/users/ann")
    assert (reply.status, reply.version) == (200, version)
    assert reply.json() == {"user": "ann", "protocol": onward, "upgrade": ""}
    assert not [name for name in reply.headers if name.startswith("x-safenom-")]
    assert_refused(get("/users/mallory"), "own_profile", "unexpected_event")
    assert_refused(get("/users/bob"), "own_profile", "not_equal")
    chain.assert_settled(satisfied=1, violated=2)


@every_way
@pytest.mark.parametrize(("option", "version"), [("--http1.0", "1.0"), ("--http1.1", "1.1"), ("--http2", "1.1")])
def test_curl_over_http_1(sidecar, nginx, way, option, version):
    # In clear text, --http2 is only an offer to upgrade, which the sidecar drops.
    chain = Chain(sidecar, way, POLICY, "shop", nginx(PROFILES))
    assert_profiles_are_watched(chain, lambda path: fetch(chain, path, option), "1.1", f"HTTP/{version}")


@pytest.mark.parametrize("way", ["ingress", "authority", "connect"])
def test_curl_with_prior_knowledge_of_http_2(sidecar, nginx, way):
    chain = Chain(sidecar, way, POLICY, "shop", nginx(PROFILES, http2=True))
    assert_profiles_are_watched(chain, lambda path: fetch(chain, path, "--http2-prior-knowledge"), "2", "HTTP/2.0")


@pytest.mark.parametrize("ingress", ["permissive", "strict"])
@pytest.mark.parametrize(("option", "version"), [("--http1.0", "1.1"), ("--http1.1", "1.1"), ("--http2", "2")])
def test_curl_over_tls(sidecar, nginx, tmp_path, ingress, option, version):
    authority = Authority(tmp_path / "mesh")
    port = nginx(PROFILES, http2=version == "2")
    chain = Chain(sidecar, "ingress", POLICY, "shop", port, *authority.flags("shop"), "--tls-ingress", ingress)
    options = [option, "--cacert", authority.cert, "--connect-to", f"shop:443:{chain.address}"]
    if ingress == "strict":
        cert, key = authority.issue("client")
        options += ["--cert", cert, "--key", key]
    onward = "HTTP/2.0" if version == "2" else option.replace("--http", "HTTP/")
    assert_profiles_are_watched(chain, lambda path: curl(f"https://shop{path}", *options), version, onward)


# Left alone, curl sends the body after a second anyway, which would hide a 100 that never came.
EXPECT = ["--header", "Expect: 100-continue", "--expect100-timeout", "600"]


@every_way
def test_an_upload_waits_for_the_go_ahead(sidecar, store, way, tmp_path):
    chain = Chain(sidecar, way, POLICY, "shop", store)
    content = os.urandom(3 << 20)
    (tmp_path / "file").write_bytes(content)

    def upload(name):
        return fetch(chain, f"/files/{name}", "--upload-file", tmp_path / "file", *EXPECT)

    stored = upload("photo")
    assert stored.body.decode() == hashlib.sha256(content).hexdigest()
    assert stored.dialogue.count("< HTTP/1.1 100 Continue") == 1
    locked, secret = upload("locked"), upload("secret")
    assert (locked.status, locked.uploaded) == (401, 0)
    assert_refused(secret, "no_secrets", "unexpected_event")
    assert secret.uploaded == 0
    chain.assert_settled(satisfied=2, violated=1)


@every_way
def test_the_sidecar_gives_the_go_ahead_for_a_body_that_it_reads(sidecar, store, way):
    chain = Chain(sidecar, way, POLICY, "shop", store)
    order = json.dumps({"user": "zoë b"})
    reply = fetch(chain, "/orders", "--data", order, *EXPECT)
    assert reply.body.decode() == hashlib.sha256(order.encode()).hexdigest()
    assert reply.dialogue.count("< HTTP/1.1 100 Continue") == 1
    assert_refused(fetch(chain, "/orders", "--data", '{"user": "bob"}', *EXPECT), "known_buyer", "unexpected_event")
    chain.assert_settled(satisfied=1, violated=1)


@every_way
def test_forms_are_read_as_curl_writes_them(sidecar, store, way):
    chain = Chain(sidecar, way, POLICY, "shop", store)
    for option in ("--data-urlencode", "--form"):
        assert fetch(chain, "/forms", option, "note=a&b", option, "user=zoë b").status == 200
        assert_refused(fetch(chain, "/forms", option, "user=zoe b"), "known_sender", "unexpected_event")
    chain.assert_settled(satisfied=2, violated=2)


@pytest.mark.parametrize("way", ["ingress", "authority"])
@pytest.mark.parametrize("http2", [False, True], ids=["http1", "http2"])
def test_h2load_loses_no_request_and_each_is_counted_once(sidecar, nginx, way, http2, tmp_path):
    chain = Chain(sidecar, way, POLICY, "shop", nginx(PROFILES, http2))
    options = ["--max-concurrent-streams", 16] if http2 else ["--h1"]
    (tmp_path / "order.json").write_text(json.dumps({"user": "zoë b"}))
    load(chain, "/users/ann", 1500, *options)
    load(chain, "/orders", 500, "--data", tmp_path / "order.json", *options)
    chain.assert_settled(satisfied=2000)
    assert chain.callee.metric("safenom_requests_total", direction="ingress") == 2000
