"""Tokens and keys as PyJWT writes them."""

import json
import time
import urllib.error
import urllib.request

import jwt
from conftest import DEADLINE, DIRECT
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

POLICY = """
issuer Login = jwks "keys.json" { iss "https://login.example" aud "shop" }
api Orders = GET "/orders" { call user = claim "sub" by Login }
policy only_ann { call Orders(user = "ann") ret Orders }
"""
# Nothing listens behind the sidecar, so a request that it lets pass ends this way.
PASSED, REFUSED = 502, 403


def test_each_algorithm_works_with_its_own_key_only(sidecar, tmp_path):
    keys = dict.fromkeys(["RS256", "RS512", "PS256"], rsa.generate_private_key(65537, 2048))
    keys |= {"ES256": ec.generate_private_key(ec.SECP256R1()), "ES384": ec.generate_private_key(ec.SECP384R1())}
    keys["EdDSA"] = ed25519.Ed25519PrivateKey.generate()
    public = [
        jwt.get_algorithm_by_name(name).to_jwk(key.public_key(), as_dict=True) | {"kid": name, "alg": name}
        for name, key in keys.items()
    ]
    (tmp_path / "keys.json").write_text(json.dumps({"keys": public}))
    proxy = sidecar(POLICY, "--upstream", "127.0.0.1:1")

    def status(key, algorithm, key_id):
        claims = {"sub": "ann", "iss": "https://login.example", "aud": "shop", "exp": time.time() + 600}
        token = jwt.encode(claims, key, algorithm, {"kid": key_id} if key_id else None)
        request = urllib.request.Request(f"http://{proxy.ingress}/orders", headers={"Authorization": f"Bearer {token}"})
        try:
            return DIRECT.open(request, timeout=DEADLINE).status
        except urllib.error.HTTPError as error:
            return error.code

    for name, key in keys.items():
        assert [status(key, name, name), status(key, name, None)] == [PASSED, PASSED], name
    assert status(keys["PS256"], "PS256", "RS256") == REFUSED
    assert status(rsa.generate_private_key(65537, 2048), "RS256", "RS256") == REFUSED
    assert status(public[0]["n"], "HS256", "RS256") == REFUSED
    assert status(None, "none", None) == REFUSED
