"""Policies, modes, keys and certificates that change under running Pods."""

import base64
import contextlib

import pytest
import yaml
from google.protobuf import descriptor_pb2
from harness import (
    BAD,
    CONTROLLER,
    GOOD,
    HOME,
    PROMPTLY,
    ROOT,
    SHOP_POLICY,
    Load,
    apply,
    attempt,
    get,
    is_ready,
    making_pods,
    pod,
    policy,
    run,
    timed,
    wait_for,
)

MISSPELLED = SHOP_POLICY.replace("call Rows", "call Rwos")


@pytest.fixture(scope="module")
def client(shop):
    shop.apply(pod("client"))
    return shop.address("client")


def answers(shop, status):
    wait_for(lambda: shop.ask(BAD) == status, f"a violation to get {status}", PROMPTLY)
    assert shop.ask(GOOD) == 200


def restarts(shop):
    return {
        each["metadata"]["uid"]: each["status"]["initContainerStatuses"][-1]["restartCount"] for each in shop.pods()
    }


def test_modes_of_the_mesh_a_namespace_and_a_policy_change_with_no_restart(mesh, shop):
    before = restarts(shop)
    answers(shop, 403)
    mesh.install({"sidecar": {"mode": "log"}})
    with timed("a mesh's mode is in force, after Helm has returned"):
        answers(shop, 200)
    with timed("a namespace's mode is in force"):
        shop.annotate("mode", "block")
        answers(shop, 403)
    with timed("a policy's mode is in force"):
        mesh.set_policy(policy("shop", {"shop.snom": SHOP_POLICY}, mode="log"))
        answers(shop, 200)
    mesh.set_policy(policy("shop", {"shop.snom": SHOP_POLICY}, mode="block"))
    shop.annotate("mode", None)
    answers(shop, 403)
    assert restarts(shop) == before


def test_pods_that_are_made_just_after_a_switch_to_block_do_block(mesh, shop):
    mesh.install({"sidecar": {"mode": "log"}})
    mesh.install()
    shop.apply(pod("fresh", {"safenom.io/service": "shop"}))
    assert get(shop.address("fresh"), "/orders?user=ann&owner=bob").status == 403
    mesh.api.delete(f"{shop.path}/pods/fresh")


def test_a_changed_policy_is_in_force_and_counted(mesh, shop):
    with timed("a changed policy is in force"):
        mesh.set_policy(policy("shop", {"shop.snom": SHOP_POLICY.replace("(owner = u)", "")}))
        answers(shop, 200)
    count = mesh.wait_for_policy("shop")["sidecars"]
    assert count >= 3 and f" {count}/{count} " in run("kubectl", "get", "policies.safenom.io")
    # Ready also waits for a policy to have gone.
    mesh.set_policy(policy("shop", {"shop.snom": SHOP_POLICY.split("policy")[0]}))
    mesh.wait_for_policy("shop")
    assert all(each["policies"] == [] for each in mesh.status()["pods"] if each["namespace"] == shop.name)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.snom": "policy p { call Order ret Orders }"}, "did you mean `Orders`?"),
        ({"a.snom": SHOP_POLICY}, "shop/shop.snom"),
        ({"a.snom": 'test "no read" violates own_rows { call Orders(user = "a") ret Orders }'}, '"no read"'),
        ({"a.snom": 'import "proto/none.proto"'}, "has no such file"),
        ({"../a.snom": ""}, "relative path"),
        ({"a.txt": ""}, "no .snom file"),
    ],
    ids=["misspelled", "clash", "failing test", "import", "path", "no policy file"],
)
def test_admission_refuses_a_policy_in_the_compilers_words(mesh, files, message):
    result = apply(policy("wrong", files))
    assert result.returncode == 1 and message in result.stderr, result.stderr


def test_a_deletion_that_would_break_another_policy_is_refused(mesh, tmp_path):
    (tmp_path / "once.snom").write_text("policy once { call Orders (call Rows ret Rows)? ret Orders }")
    run("kubectl", "apply", "--filename=-", stdin=run("safenom", "bundle", tmp_path, "--name=once"))
    result = attempt("kubectl", "delete", "policies.safenom.io", "shop")
    assert result.returncode == 1 and "other policies need shop" in result.stderr and "once.snom" in result.stderr
    run("kubectl", "delete", "policies.safenom.io", "once", "shop")


def test_schemas_in_folders_and_descriptor_sets_reach_the_sidecars(mesh, shop, tmp_path):
    hotel = run("safenom", "bundle", ROOT / "examples/hotel/hotel.snom", "--name=hotel")
    assert "proto/geo.proto" in yaml.safe_load(hotel)["spec"]["files"]
    method = {"name": "Pay", "input_type": ".Sum", "output_type": ".Sum"}
    field = {"name": "to", "number": 1, "type": "TYPE_STRING", "label": "LABEL_OPTIONAL"}
    schema = {"message_type": [{"name": "Sum", "field": [field]}], "service": [{"name": "Bank", "method": [method]}]}
    descriptors = descriptor_pb2.FileDescriptorSet(file=[schema | {"name": "bank.proto", "syntax": "proto3"}])
    (tmp_path / "bank.pb").write_bytes(descriptors.SerializeToString())
    (tmp_path / "policies").mkdir()
    (tmp_path / "policies/bank.snom").write_text(
        'import "../bank.pb"\napi Pay = grpc "Bank/Pay" { call to = proto "to" }\n'
        'policy pay { call Pay(to != "eve") ret Pay }'
    )
    bank = run("safenom", "bundle", tmp_path / "policies", "--name=bank")
    assert list(yaml.safe_load(bank)["spec"]["binaryFiles"]) == ["bank.pb"]
    run("kubectl", "apply", "--filename=-", stdin=f"{hotel}---\n{bank}")
    assert mesh.wait_for_policy("hotel")["sidecars"] == mesh.wait_for_policy("bank")["sidecars"] >= 3


def test_an_upgrade_with_a_misspelled_api_or_flag_fails(mesh, shop):
    mesh.values = "unknown"
    wrong = {"policies": {"more.snom": "policy p { call Odrers ret Orders }"}}, {"sidecar": {"extraArgs": ["--mseh=*"]}}
    for values, message in zip(wrong, ["there is no API named `Odrers`", "--mseh"], strict=True):
        result = mesh.helm("upgrade", values=values)
        assert result.returncode == 1 and message in result.stderr, result.stderr
    assert shop.admitted(pod("a")) and shop.ask(BAD) == 403


def certificates_served(mesh):
    """How many each replica has served so far."""
    logs = [run("kubectl", "logs", f"--namespace={HOME}", each["metadata"]["name"]) for each in mesh.controllers()]
    return [log.count("serving a new certificate") for log in logs]


@contextlib.contextmanager
def awaiting_certificate(mesh):
    before = certificates_served(mesh)
    yield
    wait_for(lambda: all(map(int.__gt__, certificates_served(mesh), before)), "every replica to serve the new one")


def test_the_certificate_is_renewed_with_no_failed_pod(mesh, shop, tmp_path):
    secret = f"/api/v1/namespaces/{HOME}/secrets/{CONTROLLER}-tls"
    with making_pods(shop):
        with awaiting_certificate(mesh):
            mesh.api.delete(secret)
        # One that is about to run out.
        files = self_signed(tmp_path, f"{CONTROLLER}.{HOME}.svc")
        with awaiting_certificate(mesh):
            mesh.api.patch(secret, {"data": files})
        assert mesh.api.get(secret)["data"]["tls.crt"] != files["tls.crt"]
        # The API server keeps its connections, so only new replicas show that it trusts the certificate.
        old = {each["metadata"]["name"] for each in mesh.controllers()}
        run("kubectl", "rollout", "restart", f"--namespace={HOME}", f"deployment/{CONTROLLER}")
        wait_for(lambda: not any(mesh.api.get(f"/api/v1/namespaces/{HOME}/pods/{name}") for name in old), "the roll")


def self_signed(folder, host):
    """The data of a Secret, with a certificate for one day."""
    options = [
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-days",
        "1",
        "-subj",
        "/CN=test",
        "-addext",
        f"subjectAltName=DNS:{host}",
    ]
    run("openssl", "req", "-x509", *options, "-keyout", folder / "tls.key", "-out", folder / "tls.crt")
    files = {name: base64.b64encode((folder / name).read_bytes()).decode() for name in ("tls.crt", "tls.key")}
    return files | {"ca.crt": files["tls.crt"]}


def test_applying_the_rendered_chart_again_changes_nothing(mesh, shop, client):
    def secrets():
        return mesh.secret(HOME), mesh.secret(HOME, f"{CONTROLLER}-tls", "tls.crt")

    before = secrets()
    with Load(client, "front") as load, making_pods(shop):
        for _ in range(2):
            run("kubectl", "apply", "--server-side", "--field-manager=helm", "-f-", stdin=mesh.helm("template").stdout)
            load.more()
    assert load.failures == {} and secrets() == before


def test_rotate_key_loses_no_request(mesh, shop, client):
    old = mesh.secret(HOME)
    with Load(client, "front") as load:
        with timed("rotate-key, with --linger=3s"):
            steps = run("safenom", "rotate-key", "--linger=3s")
        load.more()
    assert load.failures == {} and all(f"{step}/3" in steps for step in (1, 2, 3))
    assert old != mesh.secret(HOME) == mesh.secret(shop.name) and len(mesh.secret(HOME)) == 64
    assert shop.ask(BAD) == 403


def test_the_controller_renews_its_key_and_restores_a_deleted_one(mesh, shop, client):
    source, old = f"/api/v1/namespaces/{HOME}/secrets/safenom-keys", mesh.secret(HOME)
    mesh.api.delete(source)
    assert wait_for(lambda: mesh.secret(HOME), "the Secret to be back") == old
    with Load(client, "front") as load:
        mesh.api.patch(source, {"metadata": {"annotations": {"safenom.io/key-made": "2020-01-01T00:00:00Z"}}})
        wait_for(lambda: mesh.secret(shop.name).split()[1:] == [old], "the sidecars to seal with a new key")
        # The controller now leaves the old key ten minutes. A user can finish sooner.
        run("safenom", "rotate-key", "--linger=3s")
        load.more()
    assert load.failures == {} and old not in mesh.secret(shop.name)


def test_sidecars_enforce_while_the_controller_is_down_and_one_replica_is_enough(mesh, shop):
    lease = mesh.api.get(f"/apis/coordination.k8s.io/v1/namespaces/{HOME}/leases/{CONTROLLER}")
    leader = lease["spec"]["holderIdentity"].split("_")[0]
    mesh.api.delete(f"/api/v1/namespaces/{HOME}/pods/{leader}")
    shop.annotate("mode", "log")
    answers(shop, 200)
    shop.annotate("mode", None)
    answers(shop, 403)

    scale = f"/apis/apps/v1/namespaces/{HOME}/deployments/{CONTROLLER}/scale"
    mesh.api.patch(scale + "?fieldManager=helm", {"spec": {"replicas": 0}})
    try:
        wait_for(lambda: not mesh.api.get(f"/api/v1/namespaces/{HOME}/pods")["items"], "the controller to end")
        assert (shop.ask(GOOD), shop.ask(BAD)) == (200, 403)
        assert ("controller", HOME) in mesh.problems(HOME)
        assert "failed calling webhook" in apply(policy("shop", {"shop.snom": MISSPELLED})).stderr
    finally:
        mesh.api.patch(scale + "?fieldManager=helm", {"spec": {"replicas": 2}})
    wait_for(lambda: [is_ready(each) for each in mesh.controllers()] == [True, True], "the controller")
    wait_for(lambda: shop.admit(pod("a"))[0] == 201, "its Service")


def test_the_user_can_bring_both_secrets_and_choose_the_port(mesh, shop, tmp_path):
    keys = f"{mesh.secret(HOME)}\n{run('safenom', 'keygen')}"
    tls = self_signed(tmp_path, f"{CONTROLLER}.{HOME}.svc")
    own = [
        {"metadata": {"name": "our-keys"}, "stringData": {"keys": keys}},
        {"metadata": {"name": "ours"}, "data": tls},
    ]
    assert apply(*({"apiVersion": "v1", "kind": "Secret"} | each for each in own), namespace=HOME).returncode == 0
    values = {"keySecret": "our-keys", "webhook": {"tlsSecret": "ours", "port": 10251}}
    with making_pods(shop):
        mesh.install(values | {"image": {"repository": "localhost/safenom", "pullSecrets": ["pull"]}})
    wait_for(lambda: mesh.secret(shop.name) == keys, "the user's keys to be copied")
    assert shop.admitted(pod("a"))["spec"]["imagePullSecrets"] == [{"name": "pull"}]
    assert mesh.api.get(f"/api/v1/namespaces/{HOME}/secrets/ours")["data"] == tls
    assert (shop.ask(GOOD), shop.ask(BAD)) == (200, 403)
