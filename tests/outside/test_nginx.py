"""nginx as a service behind a sidecar, and as a caller in front of one."""

import gzip
import json

import pytest
from chain import Chain, assert_settled
from conftest import free_port
from nginx_server import nginx_starter
from web_clients import assert_refused, fetch, load

nginx = pytest.fixture(nginx_starter)
every_way = pytest.mark.parametrize("way", ["ingress", "authority"])
both_versions = pytest.mark.parametrize("http2", [False, True], ids=["http1", "http2"])

FILES = """
api Record = GET "/records/{name}" on "files" {
  call user = path "name"
  ret user = json "owner.name"
}
api Download = GET "/downloads/{name}" on "files"

policy own_record { new u { call Record(user = u) ret Record(user = u) } }
policy downloads_work { call Download ret Download(ok = true) }
"""
RECORD = json.dumps({"history": list(range(20_000)), "owner": {"name": "ann"}}).encode()


@pytest.fixture
def files(sidecar, nginx, tmp_path):
    """Starts nginx on static files, of which Bob's record is wrongly Ann's."""
    for name in ("records/ann", "records/bob", "downloads/record"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(RECORD)

    def start(way, http2, settings=""):
        return Chain(sidecar, way, FILES, "files", nginx(f'root "{tmp_path}"; {settings}', http2))

    return start


def version(http2):
    return "--http2-prior-knowledge" if http2 else "--http1.1"


@every_way
@both_versions
def test_a_gzip_reply_is_read_and_passed_on_compressed(files, way, http2):
    chain = files(way, http2, "gzip on; gzip_types application/json;")
    options = [version(http2), "--header", "Accept-Encoding: gzip"]
    reply = fetch(chain, "/records/ann", *options)
    assert reply.headers["content-encoding"] == ["gzip"]
    assert gzip.decompress(reply.body) == RECORD
    assert_refused(fetch(chain, "/records/bob", *options), "own_record", "not_equal")
    chain.assert_settled(satisfied=1, violated=1)


@every_way
@both_versions
def test_head_ranges_and_revalidation_work(files, way, http2):
    chain = files(way, http2)
    head = fetch(chain, "/downloads/record", version(http2), "--head")
    assert (head.status, head.headers["content-length"]) == (200, [str(len(RECORD))])
    part = fetch(chain, "/downloads/record", version(http2), "--range", "10-19")
    assert (part.status, part.body) == (206, RECORD[10:20])
    cached = fetch(chain, "/downloads/record", version(http2), "--header", f"If-None-Match: {head.headers['etag'][0]}")
    assert (cached.status, cached.body) == (304, b"")
    assert not {"content-length", "transfer-encoding"} & set(cached.headers)
    chain.assert_settled(satisfied=3)


@every_way
@pytest.mark.parametrize("settings", ["keepalive_requests 3;", "keepalive_timeout 0;"], ids=["three", "no-keepalive"])
def test_connections_that_nginx_closes_often_cost_no_request(files, way, settings):
    chain = files(way, False, settings + "location /downloads/ { return 200 '{}'; }")
    load(chain, "/downloads/small", 400, "--h1")
    chain.assert_settled(satisfied=400)


GATEWAY = """
api Page = GET "/pages/{name}" on "gateway" { call user = path "name" }
api Check = GET "/check" on "backend" { call user = header "x-user" }
api Rows = GET "/rows" on "backend" { call owner = query "owner" }

policy checked_and_own {
  new u { call Page(user = u) call Check(user = u) ret Check(ok = true) call Rows(owner = u) ret Rows ret Page }
}
"""
BACKEND = """
location /check { if ($http_x_user = mallory) { return 401; } return 204; }
location /rows { return 200 '{"owner": "$arg_owner"}'; }
"""
TRACE = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


def passing_only(header):
    return f"proxy_pass_request_headers off; proxy_set_header {header} $http_{header.replace('-', '_')};"


@pytest.fixture
def gateway(sidecar, nginx):
    """Starts an nginx that asks a backend for permission and then for rows, through its sidecar's egress."""

    def start(settings):
        back = sidecar(GATEWAY, "--upstream", f"127.0.0.1:{nginx(BACKEND)}", "--service", "backend")
        # Each needs the other's address, so nginx's port is chosen first.
        port = free_port()
        flags = ["--edge", "--route", f"backend={back.ingress}", "--mesh", "backend"]
        chain = Chain(sidecar, "ingress", GATEWAY, "gateway", port, *flags)
        nginx(
            f"""
            {settings}
            proxy_set_header Host backend;
            proxy_set_header X-User $user;
            location ~ ^/pages/(?<user>.+) {{
              auth_request /check;
              proxy_pass http://{chain.first.egress}/rows?$args;
            }}
            location /check {{ internal; proxy_pass http://{chain.first.egress}; }}
            """,
            port=port,
        )
        return chain, back

    return start


@pytest.mark.parametrize(
    "settings",
    ["", "proxy_http_version 1.1;", *map(passing_only, ["baggage", "tracestate", "x-safenom-ctx", "traceparent"])],
    ids=["defaults", "http1.1", "baggage", "tracestate", "x-safenom-ctx", "traceparent"],
)
def test_nginx_as_a_caller_is_held_to_the_policy(gateway, settings):
    chain, back = gateway(settings)

    def page(user, owner):
        return fetch(chain, f"/pages/{user}?owner={owner}", "--header", f"traceparent: {TRACE}")

    reply = page("ann", "ann")
    assert (reply.status, reply.json()["owner"]) == (200, "ann")
    assert not [name for name in reply.headers if name.startswith("x-safenom-")]
    assert_refused(page("ann", "bob"), "checked_and_own", "not_equal")
    assert_refused(page("mallory", "mallory"), "checked_and_own", "unexpected_event")
    # Two checks pass and one fails, and only the first page gets as far as its rows.
    assert back.metric("safenom_requests_total", direction="ingress") == 4
    assert_settled(chain.first, back, satisfied=1, violated=2)


def test_concurrent_pages_keep_their_own_state(gateway):
    chain, back = gateway("")
    others = [f"http://{chain.address}/pages/{user}?owner={user}" for user in ("bob", "cy")]
    load(chain, "/pages/ann?owner=ann", 400, "--h1", *others)
    assert_settled(chain.first, back, satisfied=400)


def test_calls_without_context_are_orphans(gateway):
    chain, back = gateway("proxy_pass_request_headers off;")
    assert fetch(chain, "/pages/ann?owner=ann").status == 200
    assert chain.first.metric("safenom_orphan_calls_total") == 2
    assert back.metric("safenom_orphan_calls_total") == 0
    assert_settled(chain.first, back, unverifiable=1)
