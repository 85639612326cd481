"""Mutual TLS through the chart."""

from harness import BAD, GOOD, Load, get, pod, run, service, sidecar_of, wait_for

SERVICES = ["front", "shop", "db"]


def make_secrets(place, folder):
    new = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    run(*new, "-subj", "/CN=mesh", "-keyout", folder / "ca.key", "-out", folder / "ca.crt")
    for name in [*SERVICES, "client"]:
        signer = ["-CA", folder / "ca.crt", "-CAkey", folder / "ca.key", "-subj", f"/CN={name}"]
        extensions = ["-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName=DNS:{name}"]
        run(*new, *signer, *extensions, "-keyout", folder / "tls.key", "-out", folder / "tls.crt")
        files = {file: (folder / file).read_text() for file in ("ca.crt", "tls.crt", "tls.key")}
        place.api.create(f"{place.path}/secrets", {"metadata": {"name": f"{name}-tls"}, "stringData": files})


def test_strict_tls_from_secrets_with_probes_that_still_work(mesh, namespace, tmp_path):
    mesh.install({"mtls": {"enabled": True, "secretName": "{service}-tls", "ingress": "strict", "to": SERVICES}})
    secure = namespace("secure")
    make_secrets(secure, tmp_path)
    secure.apply(*map(service, SERVICES), *map(pod, SERVICES), pod("client", {"safenom.io/skip-inbound-ports": "8080"}))
    secure.ready(count=4)
    client, db = secure.address("client"), secure.address("db")

    wait_for(lambda: get(client, GOOD).status == 200, "the Services")
    assert get(client, BAD).status == 403
    with Load(client, "front") as load:
        load.more()
    assert load.failures == {}
    assert get(db, "/healthz").status != 200
    # The probe's port takes the probe and nothing else.
    port = secure.pods("db")[0]["spec"]["containers"][0]["readinessProbe"]["httpGet"]["port"]
    assert [get(db, target, port)[:2] for target in ("/healthz", "/query", "/healthz?x")] == [
        (200, ""),
        *[(404, "")] * 2,
    ]


def test_a_csi_volume_in_each_pod(mesh, namespace):
    csi = {"driver": "csi.cert-manager.io", "volumeAttributes": {"csi.cert-manager.io/dns-names": "{service}"}}
    mesh.install({"mtls": {"enabled": True, "csi": csi}})
    admitted = namespace("csi").admitted(pod("db"))
    [volume] = [each["csi"] for each in admitted["spec"]["volumes"] if each["name"] == "safenom-tls"]
    assert volume == csi | {"readOnly": True, "volumeAttributes": {"csi.cert-manager.io/dns-names": "db"}}
    assert "--tls-cert=/etc/safenom/tls/tls.crt" in sidecar_of(admitted)["args"]
