"""SafeNom's optimised build, with default flags apart from its ports and key. `ONE_HEADER` and `PLAIN` differ."""

from pathlib import Path

from .lab import BINARIES, OPTIMISED, POLICIES, Lab, Proxy, Word, free_port
from .peers import Leg

NONE, HEADER, BODY, UNRELATED = "no policy", "header policy", "body policy", "50 other policies"
ONE_HEADER, PLAIN = "body policy, one header", "body policy, plain build"
KINDS = (NONE, HEADER, BODY, ONE_HEADER, PLAIN, UNRELATED)


def policy(lab: Lab, kind: str, grpc: bool) -> Path:
    """`header policy` and `body policy` compare the request's `x-user` with the reply's."""

    def one(name: str, route: str, source: str) -> str:
        api = f'api {name} = {route} {{ call user = header "x-user" ret user = {source} }}'
        return f"{api} policy {name.lower()} {{ new u {{ call {name}(user = u) ret {name}(user = u) }} }}\n"

    route, field = ('grpc "bench.Users/Get"', 'proto "user"') if grpc else ('GET "/user"', 'json "user"')
    schema = f'import "{POLICIES}/bench.proto"\n' if grpc else ""
    texts = {
        NONE: "",
        HEADER: schema + one("User", route, 'header "x-user"'),
        UNRELATED: "".join(one(f"Other{n}", f'GET "/other{n}/{{id}}"', 'json "user"') for n in range(50)),
    }
    return lab.write(".snom", texts.get(kind, schema + one("User", route, field)))


def start(lab: Lab, policy: Path, ingress: int, egress: int, *flags: Word, is_plain: bool = False) -> tuple[int, int]:
    """Returns the process id and the admin port."""
    admin = free_port()
    ports = [f"--listen=127.0.0.1:{ingress}", f"--egress=127.0.0.1:{egress}", f"--admin=127.0.0.1:{admin}"]
    files: list[Word] = ["--policy", policy, "--key-file", lab.write(".key", "ab" * 32)]
    build = BINARIES if is_plain else OPTIMISED
    command = [*lab.around_sidecars, build / "safenom-proxy", *ports, *files, *flags]
    return lab.start(lab.sidecar_cores, admin, *command), admin


def safenom(lab: Lab, leg: Leg, kind: str, as_egress: bool = False) -> Proxy:
    ingress, egress, upstream = free_port(), free_port(), f"127.0.0.1:{leg.upstream}"
    flags = [f"--route=service={upstream}" if as_egress else f"--upstream={upstream}"]
    if tls := leg.tls_in or leg.tls_out:
        flags += [f"--tls-{name}={tls}/{name}.pem" for name in ("cert", "key", "ca")]
        flags += ["--tls-ingress=strict", "--tls-to=service"]
    flags += ["--service-headers=baggage"] if kind == ONE_HEADER else []
    pid, admin = start(lab, policy(lab, kind, leg.grpc), ingress, egress, *flags, is_plain=kind == PLAIN)
    judges = kind not in (NONE, UNRELATED)
    return Proxy(f"SafeNom, {kind}", egress if as_egress else ingress, [pid], admin if judges else None)


def enforcing(lab: Lab, name: str, text: str, upstream: int, *flags: Word) -> Proxy:
    """An ingress with these policies, of which one has to judge every request."""
    ingress, more = free_port(), [f"--upstream=127.0.0.1:{upstream}", *flags]
    pid, admin = start(lab, lab.write(".snom", text), ingress, free_port(), *more)
    return Proxy(name, ingress, [pid], admin)
