"""Starts the hotel's seven services, each behind a sidecar, until Ctrl-C."""

import argparse
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
SERVICES = ("frontend", "user", "reservation", "search", "geo", "rate", "profile")
# A proxy or a SafeNom setting of this shell must not reach the services.
ENV = {
    name: value
    for name, value in os.environ.items()
    if not name.lower().endswith("_proxy") and not name.startswith("SAFENOM_")
}


class Ports(NamedTuple):
    service: int
    ingress: int
    egress: int
    admin: int


def pick_ports(frontend: int) -> dict[str, Ports]:
    # The probes stay open until all are bound, so that no port comes up twice.
    with ExitStack() as probes:

        def pick(port: int = 0) -> int:
            return int(probes.enter_context(socket.create_server(("127.0.0.1", port))).getsockname()[1])

        entry = pick(frontend)
        return {name: Ports(pick(), entry if name == "frontend" else pick(), pick(), pick()) for name in SERVICES}


def sidecar_flags(name: str, ports: dict[str, Ports]) -> list[str]:
    own = ports[name]
    flags = [f"--policy={HERE / 'hotel.snom'}", f"--service={name}", "--grace=1s", "--mesh=*"]
    flags += [f"--upstream=127.0.0.1:{own.service}", f"--listen=127.0.0.1:{own.ingress}"]
    flags += [f"--egress=127.0.0.1:{own.egress}", f"--admin=127.0.0.1:{own.admin}"]
    flags += [f"--route={host}=127.0.0.1:{other.ingress}" for host, other in ports.items()]
    return [*flags, "--edge"] if name == "frontend" else flags


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(proxy: str, mode: str, ports: dict[str, Ports], key: Path) -> None:
    processes: list[subprocess.Popen[bytes]] = []

    def pause() -> None:
        time.sleep(0.1)
        for process in processes:
            if process.poll() is not None:
                sys.exit(f"exited with {process.returncode}: {process.args!r}")

    try:
        for name, own in ports.items():
            sidecar = [proxy, f"--mode={mode}", f"--key-file={key}", *sidecar_flags(name, ports)]
            processes.append(subprocess.Popen(sidecar, env=ENV, process_group=0))
            script = ["frontend.py"] if name == "frontend" else ["backend.py", name]
            env = ENV | {"grpc_proxy": f"http://127.0.0.1:{own.egress}"}
            service = [sys.executable, *script, str(own.service)]
            processes.append(subprocess.Popen(service, cwd=HERE, env=env, process_group=0))
        while not all(accepts(port) for own in ports.values() for port in own):
            pause()
        for name, own in ports.items():
            print(f"{name:12} 127.0.0.1:{own.ingress:<6} http://127.0.0.1:{own.admin}/metrics")
        print(f"Ready, in {mode} mode.", flush=True)
        while True:
            pause()
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mode", choices=("block", "log"), default="block", help="what a violation does")
    parser.add_argument("--port", type=int, default=8080, help="the frontend's port, or 0 for any (default: 8080)")
    parser.add_argument("--proxy", default="safenom-proxy", help="the sidecar's binary (default: from PATH)")
    args = parser.parse_args()
    proxy = shutil.which(args.proxy) or parser.error(f"{args.proxy} was not found; give its path with --proxy")
    try:
        ports = pick_ports(args.port)
    except OSError as error:
        parser.error(f"{error.strerror}; choose another --port")

    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda *_: sys.exit())
    with tempfile.NamedTemporaryFile("w") as key:
        print(secrets.token_hex(32), file=key, flush=True)
        run(proxy, args.mode, ports, Path(key.name))


if __name__ == "__main__":
    main()
