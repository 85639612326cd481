"""What `safenom inject` emits, run in simulated Pods around services that have no proxy settings."""

import contextlib
import copy
import json
import os
import socket
import ssl
import sys

import manifests
import pod_service
import pytest
from chain import Authority, assert_settled
from conftest import DEADLINE, wait_for
from pod_service import GREETER, GREETING, GRPC, HTTP, LOOPBACK_ONLY, POD_ADDRESS_ONLY, TLS
from pods import NETWORK, Cluster, Pod, write_volume

POLICY = """
api Order = GET "/order" on "shop"
api Check = GET "/check" on "bank"
api Pay = GET "/pay" on "bank"
api File = GET "/files/{name}" { call name = path "name" }
api Ledger = GET "/ledger/{name}" on "bank" { call name = path "name" }
api Echo = POST "/notes.Notes/Echo" { call user = header "user" }

policy check_first { call Order call Check ret Check call Pay ret Pay ret Order }
policy no_secrets { call File(name != "secret") ret File }
policy closed_books { call Ledger(name != "secret") ret Ledger }
policy known_user { call Echo(user != "mallory") ret Echo }
"""
KEYS = {"keys": os.urandom(32).hex()}
SOURCES = {"safenom-policies": {"shop.snom": POLICY}, "safenom-keys": KEYS}
SERVICE = [sys.executable, pod_service.__file__]
OPAQUE = "safenom_opaque_connections_total"
INGRESS, EGRESS, ADMIN = 16006, 16001, 16090
both_families = pytest.mark.parametrize("family", ["v4", "v6"])


@pytest.fixture(scope="module")
def cluster():
    with Cluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def node(cluster):
    return cluster.node


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    """Of the TLS that the services speak themselves."""
    return Authority(tmp_path_factory.mktemp("tls") / "services")


@pytest.fixture(scope="module")
def make(cluster, authority):
    """Makes a Pod that has not started yet."""
    identity = [str(path) for path in authority.issue("service")]

    def make(name, *flags, annotations=None, injected=True, sources=SOURCES, ipv6=True, **spec):
        manifest = manifests.pod(name, annotations, **spec)
        if injected:
            manifest = manifests.inject(manifest, *flags)
        pod = Pod(cluster, manifest["spec"], sources, ipv6)
        probe = {"httpGet": {"path": "/health?x=1", "port": HTTP}}
        pod.container("app").update(command=[*SERVICE, "serve", pod.v4, *identity], readinessProbe=probe)
        return pod

    return make


@pytest.fixture(scope="module")
def shop(make):
    return make("shop").start()


@pytest.fixture(scope="module")
def bank(make):
    return make("bank").start()


@pytest.fixture(scope="module")
def bare(make):
    """It has no sidecar, so what is blocked on the way there was blocked by the caller's."""
    return make("bare", injected=False).start()


def get(client, address, path, port=HTTP, host=None, **options):
    return client.request(address, port, path, {"host": host} if host else {}, **options)


def order(client, shop_address, bank_address, *paths):
    calls = [(bank_address, "bank", path) for path in paths]
    return client.request(shop_address, HTTP, "/order", {"x-calls": json.dumps(calls)})


def served(pod):
    return json.loads(get(pod, "127.0.0.1", "/").body)["served"]


def read_all(connection):
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))


def own_tls(authority):
    context = ssl.create_default_context(cafile=authority.cert)
    return lambda plain: context.wrap_socket(plain, server_hostname="service")


def assert_captured(pod, bare, family):
    """Both what comes in and what goes out passes the sidecar."""
    for client, target in ((bare, pod), (pod, bare)):
        statuses = [get(client, getattr(target, family), f"/files/{name}").status for name in ("open", "secret")]
        assert statuses == [200, 403]


@both_families
def test_a_call_tree_over_two_pods_is_served_or_blocked(make, node, family):
    shop, bank = make("shop").start(), make("bank").start()
    addresses = getattr(shop, family), getattr(bank, family)

    good = order(node, *addresses, "/check", "/pay")
    assert (good.status, json.loads(good.body)["calls"]) == (200, [200, 200])
    bad = order(node, *addresses, "/pay")
    assert (bad.status, bad.headers["x-safenom-violation"]) == (403, "check_first")

    assert served(bank).count("/pay") == 1
    assert_settled(shop, bank, satisfied=1, violated=1)


def test_a_call_tree_through_the_address_of_a_service(make, node):
    shop, bank, cluster_ip = make("shop").start(), make("bank").start(), "10.78.0.1"
    # What kube-proxy does.
    script = f"""
        echo 1 > /proc/sys/net/ipv4/ip_forward
        iptables -t nat -A PREROUTING -d {cluster_ip} -j DNAT --to-destination {bank.v4}
        iptables -t nat -A POSTROUTING -m conntrack --ctstate DNAT -j MASQUERADE
    """
    manifests.output_of(node.run("sh", "-ec", script))
    shop.ip(f"route add {cluster_ip} via 10.77.0.1")
    assert order(node, shop.v4, cluster_ip, "/check", "/pay").status == 200
    assert order(node, shop.v4, cluster_ip, "/pay").status == 403
    assert_settled(shop, bank, satisfied=1, violated=1)


def test_the_containers_have_only_the_rights_that_they_asked_for(shop):
    with open(f"/proc/{shop.processes['safenom-proxy'].pid}/status") as lines:
        status = {line.split(":")[0]: line.split()[1:] for line in lines}
    assert (status["Uid"], status["CapBnd"], status["NoNewPrivs"]) == (["16006"] * 4, ["0" * 16], ["1"])
    assert "warning" not in shop.log("safenom-init")


def test_a_classic_sidecar_in_log_mode_counts_and_lets_pass(make, node):
    pod = make("shop", "--classic", annotations={"safenom.io/mode": "log"})
    # Ordinary containers start side by side, so the service's probe must not hold the sidecar up.
    pod.spec["containers"].reverse()
    pod.start()
    assert get(node, pod.v4, "/files/secret").status == 200
    assert pod.metric("safenom_violations_total", action="logged") == 1


def test_the_first_call_of_an_init_container_with_the_sidecars_user_is_checked(make, bare):
    curl = ["curl", "-s", "-o", "/dev/null", "-w", "%{http_code}", f"http://{bare.v4}:{HTTP}/files/secret"]
    early = {"name": "early", "image": "curl", "command": curl, "securityContext": {"runAsUser": 16006}}
    assert make("shop", initContainers=[early]).start().log("early") == "403"


def test_a_sidecar_starts_with_no_policy_and_loads_a_changed_config_map(make, node):
    sources = SOURCES | {"safenom-policies": {"none.snom": "# No policy yet.\n"}}
    pod = make("shop", sources=sources).start()
    assert get(node, pod.v4, "/files/secret").status == 200

    volume = pod.folder / "safenom-policies"
    write_volume(volume, {"shop.snom": POLICY})
    (volume / "none.snom").unlink()
    wait_for(lambda: get(node, pod.v4, "/files/secret").status == 403, "the new policy")


@both_families
def test_a_server_that_speaks_first_and_a_half_close_pass_as_bytes(shop, bank, family):
    before = shop.metric(OPAQUE, direction="egress"), bank.metric(OPAQUE, direction="ingress")
    connection = shop.connect(getattr(bank, family), GREETER)
    assert connection.recv(100) == GREETING
    message = os.urandom(300_000)
    connection.sendall(message)
    connection.shutdown(socket.SHUT_WR)
    assert read_all(connection) == message[::-1]
    assert (shop.metric(OPAQUE, direction="egress") - 1, bank.metric(OPAQUE, direction="ingress") - 1) == before


@both_families
def test_a_services_own_tls_is_left_intact(shop, bank, authority, family):
    before = shop.metric(OPAQUE, direction="egress"), bank.metric(OPAQUE, direction="ingress")
    assert get(shop, getattr(bank, family), "/files/secret", TLS, wrap=own_tls(authority)).status == 200
    assert (shop.metric(OPAQUE, direction="egress") - 1, bank.metric(OPAQUE, direction="ingress") - 1) == before


@pytest.mark.parametrize(("usable", "broken"), [("nft", "legacy"), ("legacy", "nft")])
def test_one_kind_of_iptables_is_enough_and_a_second_set_up_changes_nothing(make, bare, usable, broken):
    pod = make("shop", annotations={"safenom.io/skip-outbound-ports": "5432"})
    pod.break_tools(f"iptables-{broken}", f"ip6tables-{broken}", "iptables", "ip6tables")
    pod.start()
    first = pod.rules(usable)
    assert first and not pod.rules(broken)

    assert pod.launch(pod.container("safenom-init")).wait(DEADLINE) == 0
    assert pod.rules(usable) == first
    assert_captured(pod, bare, "v4")
    assert_captured(pod, bare, "v6")


def test_set_up_without_net_admin_fails_and_says_so(make):
    pod = make("shop")
    init = copy.deepcopy(pod.container("safenom-init"))
    init["securityContext"]["capabilities"]["add"].remove("NET_ADMIN")
    assert pod.launch(init).wait(DEADLINE) != 0
    assert "NET_ADMIN" in pod.log("safenom-init")
    assert pod.rules("nft") + pod.rules("legacy") == []


@pytest.mark.parametrize("ipv6", [True, False])
def test_set_up_without_ip6tables_fails_only_where_the_pod_has_an_ipv6_address(make, ipv6):
    pod = make("shop", ipv6=ipv6)
    pod.break_tools("ip6tables-nft", "ip6tables-legacy", "ip6tables")
    assert (pod.launch(pod.container("safenom-init")).wait(DEADLINE) != 0) == ipv6
    assert ("cannot redirect IPv6" if ipv6 else "IPv6 is left alone") in pod.log("safenom-init")


def test_a_service_on_loopback_is_not_exposed(bank, node):
    assert get(bank, "127.0.0.1", "/", LOOPBACK_ONLY).status == 200
    assert not node.accepts(bank.v4, LOOPBACK_ONLY)


def test_a_service_on_the_pods_address_alone_is_reached_and_checked(bank, node):
    assert [get(node, bank.v4, f"/files/{name}", POD_ADDRESS_ONLY).status for name in ("a", "secret")] == [200, 403]


@both_families
@pytest.mark.parametrize("host", ["localhost", f"127.0.0.1:{LOOPBACK_ONLY}"])
def test_the_host_header_does_not_choose_the_destination(shop, bank, family, host):
    address = getattr(bank, family)
    assert json.loads(get(shop, address, "/", host=host).body)["address"] == address


def test_every_probe_passes(shop):
    kinds = ("startupProbe", "readinessProbe", "livenessProbe")
    assert [shop.probe(shop.container("safenom-proxy"), kind) for kind in kinds] == [True] * 3
    assert shop.probe(shop.container("app"), "readinessProbe")
    assert "/health?x=1" in served(shop)


def test_a_tcp_probe_of_a_dead_service_fails(make, node):
    pod = make("shop").start()
    assert node.accepts(pod.v4, HTTP) and node.accepts(pod.v6, HTTP)
    pod.processes["app"].kill()
    pod.processes["app"].wait()
    assert not node.accepts(pod.v4, HTTP) and not node.accepts(pod.v6, HTTP)


def test_a_tcp_probe_is_not_counted_as_opaque(bank, node):
    before = bank.metric(OPAQUE)
    connection = node.connect(bank.v4, HTTP)
    connection.shutdown(socket.SHUT_WR)
    assert read_all(connection) == b""
    assert bank.metric(OPAQUE) == before


def test_a_call_to_a_dead_service_gets_a_502(shop, bank):
    assert get(shop, bank.v4, "/", port=HTTP + 9).status == 502


def test_a_slow_client_is_still_checked(shop, bare):
    request = b"GET /files/secret HTTP/1.1\r\nhost: shop\r\nconnection: close\r\n\r\n"
    before = shop.metric(OPAQUE)
    ways = [(bare, shop), (shop, bare)]
    stalled = [(client.connect(target.v4, HTTP), sent) for client, target in ways for sent in (0, 2, 9)]
    for connection, sent in stalled:
        connection.sendall(request[:sent])
    # The silence is the input here: it outlasts the sidecar's shortest timer.
    stalled[0][0].settimeout(2.5)
    with pytest.raises(TimeoutError):
        stalled[0][0].recv(1)
    stalled[0][0].settimeout(DEADLINE)

    for connection, sent in stalled:
        connection.sendall(request[sent:])
        assert read_all(connection).startswith(b"HTTP/1.1 403")
    assert shop.metric(OPAQUE) == before


@both_families
def test_a_call_to_the_pods_own_address_is_checked(bank, family):
    # No Host names the bank, so only its ingress can recognise this API.
    assert [get(bank, getattr(bank, family), f"/ledger/{name}").status for name in ("a", "secret")] == [200, 403]


@both_families
@pytest.mark.parametrize("port", [INGRESS, EGRESS])
@pytest.mark.parametrize("origin", ["node", "neighbour", "itself", "loopback"])
def test_a_call_to_the_sidecars_own_port_does_not_loop(shop, bank, node, origin, port, family):
    client = {"node": node, "neighbour": shop}.get(origin, bank)
    address = {"v4": "127.0.0.1", "v6": "::1"}[family] if origin == "loopback" else getattr(bank, family)
    before = bank.metric("safenom_requests_total") + bank.metric(OPAQUE)
    with contextlib.suppress(ConnectionError):
        assert get(client, address, "/", port).status >= 400
    assert bank.metric("safenom_requests_total") + bank.metric(OPAQUE) - before <= 3
    assert get(node, bank.v4, "/").status == 200


def test_the_admin_port_is_reached_from_another_pod(shop, bank):
    assert get(shop, bank.v6, "/readyz", ADMIN).status == 200


def test_skipped_ports_are_not_checked_and_others_are(make, bare):
    skips = {f"safenom.io/skip-{way}-ports": f"25, {POD_ADDRESS_ONLY}" for way in ("inbound", "outbound")}
    pod = make("shop", annotations=skips).start()
    assert get(bare, pod.v4, "/files/secret", POD_ADDRESS_ONLY).status == 200
    assert get(pod, bare.v4, "/files/secret", POD_ADDRESS_ONLY).status == 200
    assert_captured(pod, bare, "v4")


@both_families
def test_skipped_networks_are_not_checked_and_others_are(make, bare, family):
    network, other = {"v4": (bare.v4, "v6"), "v6": ("fd77::/64", "v4")}[family]
    pod = make("shop", annotations={"safenom.io/skip-outbound-networks": network}).start()
    assert get(pod, getattr(bare, family), "/files/secret").status == 200
    assert_captured(pod, bare, other)


def test_cleartext_http2_is_checked(shop, bank, bare):
    bank.launch({"name": "grpc", "command": [*SERVICE, "serve-grpc"]})
    wait_for(lambda: bank.accepts("127.0.0.1", GRPC), "the gRPC server")
    for client in (shop, bare):
        calls = client.run(*SERVICE, "call-grpc", bank.v4, "ann", "mallory", "bob")
        assert manifests.output_of(calls).split() == ["echo", "PERMISSION_DENIED", "echo"]


@pytest.fixture(scope="module")
def make_with_tls(make, tmp_path_factory):
    mesh = Authority(tmp_path_factory.mktemp("tls") / "mesh")

    def start(name, *flags):
        # The Secret with the keys is the one volume that can bring a certificate to an injected sidecar.
        files = dict(zip(("cert", "key", "ca"), (*mesh.issue(name), mesh.cert), strict=True))
        secret = KEYS | {file: path.read_text() for file, path in files.items()}
        flags = [*flags, *(f"--tls-{file}=/etc/safenom/keys/{file}" for file in files)]
        return make(name, *(f"--proxy-arg={flag}" for flag in flags), sources=SOURCES | {"safenom-keys": secret})

    return start


@pytest.mark.parametrize("destinations", ["bank", NETWORK])
def test_mutual_tls_between_sidecars_beside_a_services_own(make_with_tls, node, authority, destinations):
    shop, bank = make_with_tls("shop", f"--tls-to={destinations}").start(), make_with_tls("bank").start()
    wire = bank.tap()
    assert order(node, shop.v4, bank.v4, "/check", "/pay").status == 200
    assert b"/check" not in wire()
    assert get(node, bank.v4, "/in-the-clear").status == 200
    assert b"GET /in-the-clear" in wire()
    assert_settled(shop, bank, satisfied=1)

    assert get(shop, bank.v4, "/", TLS, host="bank", wrap=own_tls(authority)).status == 200
    assert bank.metric(OPAQUE, direction="ingress") == 1


def test_strict_ingress_takes_only_sidecars(make_with_tls, node):
    shop, bank = make_with_tls("shop", "--tls-to=bank").start(), make_with_tls("bank", "--tls-ingress=strict")
    # The kubelet has no certificate, so its HTTP probes cannot pass.
    del bank.container("app")["readinessProbe"]
    bank.start()
    wait_for(lambda: bank.accepts("127.0.0.1", HTTP), "the service")
    assert order(node, shop.v4, bank.v4, "/check", "/pay").status == 200
    with contextlib.suppress(ConnectionError):
        assert get(node, bank.v4, "/in-the-clear").status >= 400
    assert "/in-the-clear" not in served(bank)


def test_no_clear_text_goes_to_a_network_that_is_reached_only_over_tls(make_with_tls, bare):
    shop = make_with_tls("shop", f"--tls-to={NETWORK}").start()
    wire = bare.tap()
    connection = shop.connect(bare.v4, GREETER)
    with contextlib.suppress(OSError):
        connection.sendall(b"\0a password")
        connection.shutdown(socket.SHUT_WR)
        read_all(connection)
    leaked = b"a password" in wire()
    assert not leaked
