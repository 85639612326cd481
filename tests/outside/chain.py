"""Puts sidecars between a client and a service, and reads what they made of the traffic."""

import subprocess
from collections import Counter

from conftest import DEADLINE, wait_for

VERDICTS = ("satisfied", "violated", "aborted", "cancelled", "unverifiable")


def verdicts(sidecar):
    """How the executions that started at `sidecar` have ended, without the zeros."""
    counts = Counter()
    for line in sidecar.metrics().splitlines():
        for verdict in VERDICTS:
            if line.startswith("safenom_executions_total{") and f'verdict="{verdict}"' in line:
                counts[verdict] += int(float(line.split()[-1]))
    return dict(+counts)


def assert_settled(first, *others, **expected):
    """Once the traffic is over, `first` has given exactly these verdicts, `others` none, and nothing is held."""
    wait_for(lambda: sum(verdicts(first).values()) >= sum(expected.values()), f"the verdicts {expected}")
    for sidecar in (first, *others):
        wait_for(lambda sidecar=sidecar: sidecar.metric("safenom_held_requests") == 0, "held requests to be freed")
    assert verdicts(first) == expected
    assert [verdicts(sidecar) for sidecar in others] == [{}] * len(others)


class Chain:
    """The sidecars on the way to the service called `host`.

    `way` is how the client gets there: "ingress" goes to the service's sidecar alone. The others pass the client's
    own sidecar first: "proxy" as an HTTP proxy, "connect" through a tunnel, "authority" by naming the host.
    """

    def __init__(self, sidecar, way, policy, host, port, *flags, callee_flags=(), caller_flags=()):
        self.way, self.host = way, host
        self.callee = sidecar(policy, "--upstream", f"127.0.0.1:{port}", "--service", host, *flags, *callee_flags)
        self.sidecars = [self.callee]
        self.address = self.callee.ingress
        if way != "ingress":
            route = f"{host}={self.callee.ingress}"
            self.sidecars.insert(0, sidecar(policy, "--route", route, "--mesh", host, *flags, *caller_flags))
            self.address = self.sidecars[0].egress
        self.first = self.sidecars[0]

    def assert_settled(self, **expected):
        assert_settled(*self.sidecars, **expected)

    def violations(self, reason):
        return sum(sidecar.metric("safenom_violations_total", reason=reason) for sidecar in self.sidecars)


class Authority:
    """A certificate authority in `folder`, made with openssl."""

    def __init__(self, folder):
        folder.mkdir()
        self.folder = folder
        self.cert, self._key = self._make("authority")

    def _make(self, name, *options):
        cert, key = self.folder / f"{name}.pem", self.folder / f"{name}.key"
        command = [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-days",
            "2",
        ]
        command += ["-subj", f"/CN={self.folder.name}-{name}", "-out", cert, "-keyout", key, *options]
        subprocess.run(command, check=True, capture_output=True, timeout=DEADLINE)
        return cert, key

    def issue(self, host):
        """The paths of a certificate for `host` and of its key."""
        extensions = ["-addext", f"subjectAltName=DNS:{host}", "-addext", "basicConstraints=critical,CA:FALSE"]
        return self._make(host, "-CA", self.cert, "-CAkey", self._key, *extensions)

    def flags(self, host):
        cert, key = self.issue(host)
        return ["--tls-cert", cert, "--tls-key", key, "--tls-ca", self.cert]
