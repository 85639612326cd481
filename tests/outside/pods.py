"""Runs Pods as a kubelet would, in network namespaces on a bridge. It takes root.

A namespace has no name and lasts as long as its processes, so nothing is left on the machine.
"""

import contextlib
import ctypes
import http.client
import itertools
import os
import shlex
import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from conftest import BINARIES, DEADLINE, metric_sum, wait_for
from manifests import output_of, run

CLONE_NEWNET = 0x40000000
LIBC = ctypes.CDLL(None, use_errno=True)
SYSTEM_PATH = os.environ["PATH"] + ":/usr/sbin:/sbin"
NETWORK = "10.77.0.0/24"


def write_volume(folder, files):
    """Lays out or updates a volume as the kubelet does: a dated folder, and one swap of the link `..data`."""
    folder.mkdir(exist_ok=True)
    dated = Path(tempfile.mkdtemp(prefix="..2026_01_01.", dir=folder))
    dated.chmod(0o755)
    for name, text in files.items():
        (dated / name).write_text(text)
    (folder / "..data_tmp").symlink_to(dated.name)
    (folder / "..data_tmp").replace(folder / "..data")
    for name in files:
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")


def as_user(context):
    """The words that put a command under a container's securityContext."""
    user = context.get("runAsUser", 0)
    words = ["setpriv", f"--reuid={user}", f"--regid={context.get('runAsGroup', user)}", "--clear-groups"]
    capabilities = context.get("capabilities", {})
    if capabilities.get("drop") == ["ALL"]:
        added = "".join(f",+{name.lower()}" for name in capabilities.get("add", []))
        words += ["--inh-caps=-all", f"--bounding-set=-all{added}"]
    return words + (["--no-new-privs"] if context.get("allowPrivilegeEscalation") is False else [])


class Namespace:
    def __init__(self, cluster):
        self.cluster = cluster
        # Like a Pod's pause container. It also ends if this process dies, since its input closes.
        self.pause = cluster.spawn(
            ["unshare", "--net", "sh", "-c", "echo made; exec cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert self.pause.stdout.readline() == b"made\n", "making a network namespace takes root"
        self.path = f"/proc/{self.pause.pid}/ns/net"
        self.enter = ["nsenter", f"--net={self.path}"]
        self.ip("link set lo up")

    def run(self, *command, stdin=None):
        return run([*self.enter, *command], stdin, {"PATH": SYSTEM_PATH})

    def ip(self, *lines):
        output_of(self.run("ip", "-batch", "-", stdin="\n".join(lines)))

    def socket(self, *kind):
        """A socket stays in the namespace that it was made in, so only a passing thread has to go there."""

        def make():
            with open(self.path) as namespace:
                assert LIBC.setns(namespace.fileno(), CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
            return socket.socket(*kind)

        with ThreadPoolExecutor(1) as thread:
            return self.cluster.cleanup.enter_context(thread.submit(make).result())

    def connect(self, address, port):
        connection = self.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
        connection.settimeout(DEADLINE)
        connection.connect((address, port))
        return connection

    def accepts(self, address, port):
        try:
            self.connect(address, port).close()
        except ConnectionRefusedError:
            return False
        return True

    def request(self, address, port, path, headers=None, method="GET", body=None, wrap=lambda plain: plain):
        """The response, with its `body` read. `wrap` can add TLS."""
        with contextlib.closing(http.client.HTTPConnection(address, port)) as connection:
            connection.sock = wrap(self.connect(address, port))
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            response.body = response.read()
            return response


class Pod(Namespace):
    """`sources` has the files of each ConfigMap and Secret by its name."""

    def __init__(self, cluster, spec, sources, ipv6=True):
        super().__init__(cluster)
        number = next(cluster.numbers)
        self.spec, self.v4, self.v6 = spec, f"10.77.0.{number}", f"fd77::{number}"
        self.folder = Path(tempfile.mkdtemp(dir=cluster.folder))
        self.search_path = f"{cluster.folder}/bin:{SYSTEM_PATH}"
        self.processes = {}
        cluster.node.ip(
            f"link add name pod{number} type veth peer name eth0 netns {self.pause.pid}",
            f"link set pod{number} master pods up",
        )
        self.ip(f"address add {self.v4}/24 dev eth0", "link set eth0 up")
        if ipv6:
            self.ip(f"address add {self.v6}/64 dev eth0 nodad")
        for volume in spec.get("volumes", []):
            if "downwardAPI" in volume:
                continue
            source = volume["configMap"]["name"] if "configMap" in volume else volume["secret"]["secretName"]
            write_volume(self.folder / volume["name"], sources[source])

    def containers(self):
        return self.spec.get("initContainers", []) + self.spec["containers"]

    def container(self, name):
        return next(container for container in self.containers() if container["name"] == name)

    def launch(self, container):
        context = self.spec.get("securityContext", {}) | container.get("securityContext", {})
        steps = []
        # There is no token here, so nothing has to cover it.
        if mounts := [each for each in container.get("volumeMounts", []) if each["name"] != "safenom-no-token"]:
            # An image has its own /etc. This one exists only in the container's mount namespace.
            steps.append(["mount", "-n", "-t", "tmpfs", "-o", "mode=755", "etc", "/etc"])
            for mount in mounts:
                assert mount["mountPath"].startswith("/etc/"), "the mount point would be made on the machine"
                steps.append(["mkdir", "-p", mount["mountPath"]])
                steps.append(["mount", "-n", "-o", "bind,ro", str(self.folder / mount["name"]), mount["mountPath"]])
        if context.get("readOnlyRootFilesystem"):
            steps.append(["mount", "-n", "-o", "remount,bind,ro", "/"])
        steps.append(["exec", *as_user(context), *container["command"], *container.get("args", [])])
        env = {"PATH": self.search_path} | {each["name"]: each["value"] for each in container.get("env", [])}
        script = " && ".join(shlex.join(step) for step in steps)
        command = [*self.enter, "unshare", "--mount", "--propagation=private", "sh", "-c", script]
        with open(self.folder / f"{container['name']}.log", "w") as log:
            process = self.cluster.spawn(command, env=env, stdout=log, stderr=log, cwd="/")
        self.processes[container["name"]] = process
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def probe(self, container, kind):
        """Whether a probe passes. It comes from the node."""
        probe = container[kind]["httpGet"]
        named = {port.get("name"): port["containerPort"] for port in container.get("ports", [])}
        try:
            return (
                self.cluster.node.request(self.v4, named.get(probe["port"], probe["port"]), probe["path"]).status == 200
            )
        except ConnectionError:
            return False

    def start(self):
        for container in self.containers():
            name, process = container["name"], self.launch(container)
            if container not in self.spec["containers"] and container.get("restartPolicy") != "Always":
                assert process.wait(DEADLINE) == 0, self.log(name)
            for kind in {"startupProbe", "readinessProbe"} & container.keys():
                self._wait_for_probe(container, kind)
        return self

    def _wait_for_probe(self, container, kind):
        name = container["name"]

        def passes():
            assert self.processes[name].poll() is None, self.log(name)
            return self.probe(container, kind)

        wait_for(passes, f"the {kind} of {name}")

    def rules(self, backend):
        saved = "".join(output_of(self.run(f"{tool}-{backend}-save")) for tool in ("iptables", "ip6tables"))
        return [line for line in saved.splitlines() if line.startswith("-A")]

    def break_tools(self, *names):
        """These fail in the Pod's containers, as on a kernel that lacks their modules."""
        folder = self.folder / "broken"
        folder.mkdir()
        for name in names:
            for action in ("save", "restore"):
                (folder / f"{name}-{action}").symlink_to("/bin/false")
        self.search_path = f"{folder}:{self.search_path}"

    def tap(self):
        """Returns a function that gives all that has crossed the Pod's link since now."""
        every_protocol = 3
        link = self.socket(socket.AF_PACKET, socket.SOCK_RAW)
        link.bind(("eth0", every_protocol))
        link.setblocking(False)

        def drain():
            frames = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    frames.append(link.recv(1 << 16))
            return b"".join(frames)

        return drain

    def metrics(self):
        return self.cluster.node.request(self.v4, 16090, "/metrics").body.decode()

    def metric(self, name, **labels):
        return metric_sum(self.metrics(), name, **labels)


class Cluster:
    """One node, whose namespace has the bridge. Use it in a `with`."""

    def __enter__(self):
        with contextlib.ExitStack() as self.cleanup:
            self.folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory()))
            # The containers' users may not be able to enter the folder of the build.
            self.folder.chmod(0o755)
            (self.folder / "bin").mkdir()
            for name in ("safenom", "safenom-proxy"):
                shutil.copy(BINARIES / name, self.folder / "bin")
            self.numbers = itertools.count(2)
            self.node = Namespace(self)
            self.node.ip(
                "link add name pods address 02:77:00:00:00:01 type bridge mcast_snooping 0",
                "address add 10.77.0.1/24 dev pods",
                "address add fd77::1/64 dev pods nodad",
                "link set pods up",
            )
            self.cleanup = self.cleanup.pop_all()
        return self

    def __exit__(self, *_):
        self.cleanup.close()

    def spawn(self, command, **options):
        process = self.cleanup.enter_context(subprocess.Popen(command, **options))
        self.cleanup.callback(process.kill)
        return process
