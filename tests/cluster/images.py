"""Builds the images with buildah. No registry is needed, since the bases are made of this machine's own files."""

import re
import shutil
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
PYTHON = "python3.11"
SHELL_TOOLS = ["sh", "ls", "cat", "sleep", "wget"]


def run(*command):
    result = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def copy(source, root, place=None):
    target = root / str(place or source).lstrip("/")
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, target)


def copy_libraries(programs, root):
    for library in set(re.findall(r"(/\S+) \(0x", run("ldd", *programs))):
        copy(library, root)


class Images:
    """buildah keeps all that it stores in `folder`, and has neither a network nor the machine's mounts."""

    def __init__(self, folder, busybox):
        self.folder, self.busybox = folder, busybox
        storage = [f"--root={folder}/storage", f"--runroot={folder}/run", "--storage-driver=vfs"]
        self.buildah = ["unshare", "--mount", "--net", "buildah", *storage]

    def build(self, name, containerfile, context, *flags):
        options = ["--isolation=chroot", "--pull-never", f"--tag={name}", f"--file={containerfile}", *flags]
        run(*self.buildah, "build", *options, context)
        return name

    def archive(self, name):
        path = self.folder / (re.sub(r"\W", "-", name) + ".tar")
        run(*self.buildah, "push", name, f"docker-archive:{path}:{name}")
        return path

    def from_files(self, name, fill, *instructions):
        """An image with a shell, and with what `fill` puts in its root."""
        context = self.folder / re.sub(r"\W", "-", name)
        copy(self.busybox, context / "root", "bin/busybox")
        for tool in SHELL_TOOLS:
            (context / "root/bin" / tool).symlink_to("busybox")
        fill(context / "root")
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/bin"
        (context / "Containerfile").write_text("\n".join(["FROM scratch", "COPY root /", path, *instructions]))
        return self.build(name, context / "Containerfile", context)

    def pause(self):
        command = """ENTRYPOINT ["sh", "-c", "trap exit TERM; sleep 1000000 & wait"]"""
        return self.from_files("localhost/pause:1", lambda _: None, "USER 65535:65535", command)

    def app(self):
        def fill(root):
            library = Path("/usr/lib") / PYTHON
            unused = shutil.ignore_patterns("test", "config-3.*", "lib2to3", "pydoc_data", "sitecustomize.py")
            shutil.copytree(library, root / "usr/lib" / PYTHON, ignore=unused)
            copy(f"/usr/bin/{PYTHON}", root, "usr/bin/python3")
            copy_libraries([f"/usr/bin/{PYTHON}", *library.glob("lib-dynload/*.so")], root)
            copy(HERE / "app.py", root, "app.py")

        return self.from_files("localhost/app:1", fill, "USER 1000:1000", 'CMD ["python3", "/app.py"]')

    def base(self, programs):
        """In place of Alpine: Debian's iptables, and the libraries that `programs` were linked with."""

        def fill(root):
            iptables = [Path(f"/usr/sbin/xtables-{backend}-multi") for backend in ("nft", "legacy")]
            extensions = list(Path("/usr/lib").glob("*/xtables/*.so"))
            for file in iptables + extensions:
                copy(file, root)
            for link in Path("/usr/sbin").glob("ip*tables*"):
                if link.resolve() in iptables:
                    (root / "usr/sbin" / link.name).symlink_to(link.resolve().name)
            copy_libraries([*iptables, *extensions, programs / "safenom"], root)

        return self.from_files("localhost/base:1", fill)

    def safenom(self, version, programs, base):
        """From the project's own Containerfile, with the programs handed in."""
        stripped = self.folder / f"programs-{version}"
        stripped.mkdir()
        for name in ("safenom", "safenom-proxy"):
            run("strip", "-o", stripped / name, programs / name)
        flags = [f"--build-arg=BASE={base}", f"--build-context=programs={stripped}"]
        return self.build(f"localhost/safenom:{version}", ROOT / "k8s/Containerfile", ROOT, *flags)
