"""`safenom lsp` in real editors, which are set up with the very lines of the manual."""

import fcntl
import os
import pty
import re
import shutil
import struct
import subprocess
import termios
import threading
from pathlib import Path

import pytest
from conftest import BINARIES, CLEAN_ENV, DEADLINE, ROOT, wait_for


def set_up_lines(language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / "docs/editors.md").read_text(), re.DOTALL)[1]


@pytest.fixture
def home(tmp_path):
    """The environment of a new user, who has the hotel's policies in `work`."""
    shutil.copytree(ROOT / "examples/hotel/proto", tmp_path / "work/proto")
    apis, policies = (ROOT / "examples/hotel/hotel.snom").read_text().split("# A room is booked", 1)
    (tmp_path / "work/apis.snom").write_text(apis)
    (tmp_path / "work/policies.snom").write_text("# A room is booked" + policies)
    for name, language in [("nvim/init.lua", "lua"), ("helix/languages.toml", "toml")]:
        path = tmp_path / ".config" / name
        path.parent.mkdir(parents=True)
        path.write_text(set_up_lines(language))
    env = {name: value for name, value in CLEAN_ENV.items() if not name.startswith("XDG_")}
    return env | {"HOME": str(tmp_path), "PATH": f"{BINARIES}:{env['PATH']}", "TERM": "xterm-256color"}


def test_neovim(home, tmp_path):
    script = Path(__file__).with_name("neovim_session.lua")
    command = ["nvim", "--headless", "-n", "policies.snom", "-c", f"luafile {script}"]
    result = subprocess.run(
        command, cwd=tmp_path / "work", env=home, capture_output=True, text=True, timeout=4 * DEADLINE, check=False
    )
    assert result.returncode == 0 and "every step worked" in result.stderr, result.stderr
    assert "api Reserve =" in (tmp_path / "work/apis.snom").read_text()
    subprocess.run([BINARIES / "safenom", "test", tmp_path / "work"], check=True)


class Helix:
    """Helix has no headless mode, so it runs on a terminal of its own."""

    def __init__(self, file, env):
        self.terminal, inner = pty.openpty()
        fcntl.ioctl(inner, termios.TIOCSWINSZ, struct.pack("HHHH", 50, 160, 0, 0))
        self.process = subprocess.Popen(
            ["hx", file], cwd=file.parent, env=env, stdin=inner, stdout=inner, stderr=inner, start_new_session=True
        )
        os.close(inner)
        self.drawn = b""
        threading.Thread(target=self.read, daemon=True).start()

    def read(self):
        try:
            while piece := os.read(self.terminal, 65536):
                self.drawn += piece
        except OSError:
            os.close(self.terminal)

    def press(self, keys, until):
        """Only the cells that change are drawn, so this waits for single words."""
        start = len(self.drawn)
        os.write(self.terminal, keys.encode())
        wait_for(lambda: until.encode() in self.drawn[start:], f"Helix to show {until}")


def test_helix(home, tmp_path):
    file = tmp_path / "work/policies.snom"
    right = file.read_text()
    file.write_text(right.replace("call HotelGeo", "call HotelGoe", 1))
    helix = Helix(file, home)
    try:
        wait_for(lambda: "●".encode() in helix.drawn, "Helix to mark the error")
        helix.press("]d a", until="write")
        helix.press("\r", until="[+]")
        helix.press(":w\r", until="written")
        wait_for(lambda: file.read_text() == right, "the fixed file")
        helix.press("gek a", until="Run")
        helix.press("\r", until="prices")
    finally:
        helix.process.kill()
        helix.process.wait()
