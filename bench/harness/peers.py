"""The other proxies, which only forward: one worker, no logs, and connections that are kept for ever."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .lab import BINARIES, LOAD_CORE, PROXY_CORE, Lab, Proxy, Word, free_port

TYPE = "type.googleapis.com/envoy.extensions."


@dataclass(frozen=True)
class Leg:
    """What one proxy speaks. The folder of certificates is given for the side that has mutual TLS."""

    grpc: bool
    upstream: int
    tls_in: Path | None = None
    tls_out: Path | None = None

    def load_flags(self) -> list[Word]:
        """For a client in clear text."""
        return ["--grpc"] if self.grpc else []


def certificates(folder: Path) -> Path:
    """Makes ca.pem, and cert.pem with key.pem for both ends."""
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    leaf = "-addext subjectAltName=DNS:service -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key"
    for rest in ("-subj /CN=ca -keyout ca.key -out ca.pem", f"-subj /CN=service -keyout key.pem -out cert.pem {leaf}"):
        subprocess.run(f"{new} {rest}".split(), cwd=folder, check=True, capture_output=True)
    (folder / "both.pem").write_text((folder / "cert.pem").read_text() + (folder / "key.pem").read_text())
    return folder


def start_nginx(lab: Lab, core: int, port: int, http: str, connections: int = 1024) -> int:
    paths = "".join(f"{kind}_temp_path {lab.folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    top = f"daemon off; master_process off; pid {lab.write('.pid', '')};"
    top += f"events {{ worker_connections {connections}; }}"
    config = lab.write(".conf", f"{top} http {{ access_log off; keepalive_requests 1000000000; {paths} {http} }}")
    return lab.start(core, port, "nginx", "-e", "stderr", "-c", config)


def service(lab: Lab, grpc: bool) -> int:
    """Answers with the user who asked, except that `mallory` gets another's data."""
    port = free_port()
    if grpc:
        lab.start(LOAD_CORE, port, BINARIES / "safenom-bench", "grpc-service", f"127.0.0.1:{port}")
    else:
        body = '{"id":1234,"name":"Some Name","roles":["reader","writer"],"user":"$user"}'
        answer = f"default_type application/json; add_header x-user $user; return 200 '{body}';"
        users = "map $http_x_user $user { mallory another; default $http_x_user; }"
        start_nginx(lab, LOAD_CORE, port, f"{users} server {{ listen 127.0.0.1:{port} backlog=4096; {answer} }}", 16384)
    return port


def file_service(lab: Lab) -> int:
    """Serves the lab's folder, whose files it takes for JSON."""
    port, answer = free_port(), f"default_type application/json; sendfile on; root {lab.folder};"
    start_nginx(lab, LOAD_CORE, port, f"server {{ listen 127.0.0.1:{port}; {answer} }}")
    return port


def nginx(lab: Lab, leg: Leg) -> Proxy:
    port, tls = free_port(), leg.tls_in
    kept = "keepalive 128; keepalive_requests 1000000000;"
    server = f"listen 127.0.0.1:{port} {'http2' if leg.grpc else ''} {'ssl' if tls else ''};"
    if tls:
        server += f"ssl_certificate {tls}/cert.pem; ssl_certificate_key {tls}/key.pem; ssl_protocols TLSv1.3;"
        server += f"ssl_client_certificate {tls}/ca.pem; ssl_verify_client on;"
    plain = 'proxy_pass http://up; proxy_http_version 1.1; proxy_set_header Connection "";'
    server += f"location / {{ {'grpc_pass grpc://up;' if leg.grpc else plain} }}"
    http = f"upstream up {{ server 127.0.0.1:{leg.upstream}; {kept} }} server {{ {server} }}"
    return Proxy("nginx", port, [start_nginx(lab, PROXY_CORE, port, http)])


def haproxy(lab: Lab, leg: Leg) -> Proxy:
    port, tls, proto = free_port(), leg.tls_in, "proto h2" if leg.grpc else ""
    bind = f"ssl crt {tls}/both.pem ca-file {tls}/ca.pem verify required alpn h2,http/1.1" if tls else proto
    lines = ["global", "nbthread 1", "maxconn 1024", "listen all", "mode http", "http-reuse always"]
    lines += [f"timeout {kind} 10m" for kind in ("client", "server", "connect")]
    lines += [f"bind 127.0.0.1:{port} {bind}", f"server up 127.0.0.1:{leg.upstream} {proto}", ""]
    return Proxy("HAProxy", port, [lab.start(PROXY_CORE, port, "haproxy", "-f", lab.write(".cfg", "\n".join(lines)))])


def envoy_tls(folder: Path, side: str, grpc: bool) -> dict[str, Any]:
    files = {name: {"filename": str(folder / f"{name}.pem")} for name in ("cert", "key", "ca")}
    common = {
        "tls_certificates": [{"certificate_chain": files["cert"], "private_key": files["key"]}],
        "validation_context": {"trusted_ca": files["ca"]},
        "alpn_protocols": ["h2" if grpc else "http/1.1"],
        "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
    }
    context = {"@type": f"{TYPE}transport_sockets.tls.v3.{side}TlsContext", "common_tls_context": common}
    required = {"require_client_certificate": True} if side == "Downstream" else {}
    return {"transport_socket": {"name": "tls", "typed_config": context | required}}


def envoy(lab: Lab, leg: Leg) -> Proxy:
    def address(port: int) -> dict[str, Any]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    port = free_port()
    router = {"@type": f"{TYPE}filters.http.router.v3.Router", "dynamic_stats": False, "suppress_envoy_headers": True}
    route = {"match": {"prefix": "/"}, "route": {"cluster": "up", "timeout": "0s"}}
    manager = {
        "@type": f"{TYPE}filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "in",
        "generate_request_id": False,
        "stream_idle_timeout": "0s",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [{"name": "router", "typed_config": router}],
    }
    chain: dict[str, Any] = {"filters": [{"name": "http", "typed_config": manager}]}
    chain |= envoy_tls(leg.tls_in, "Downstream", leg.grpc) if leg.tls_in else {}
    options = {
        "@type": f"{TYPE}upstreams.http.v3.HttpProtocolOptions",
        "explicit_http_config": {"http2_protocol_options" if leg.grpc else "http_protocol_options": {}},
    }
    endpoints = [{"lb_endpoints": [{"endpoint": address(leg.upstream)}]}]
    cluster = {
        "name": "up",
        "load_assignment": {"cluster_name": "up", "endpoints": endpoints},
        "typed_extension_protocol_options": {"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": options},
    } | (envoy_tls(leg.tls_out, "Upstream", leg.grpc) if leg.tls_out else {})
    resources = {"listeners": [address(port) | {"filter_chains": [chain]}], "clusters": [cluster]}
    config = {"static_resources": resources, "stats_config": {"stats_matcher": {"reject_all": True}}}
    flags = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
    pid = lab.start(PROXY_CORE, port, "envoy", "-c", lab.write(".json", json.dumps(config)), *flags)
    return Proxy("Envoy", port, [pid])
