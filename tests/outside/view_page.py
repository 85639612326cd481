"""Opens pages of `safenom view` in Chromium. Run by itself, it takes the README's screenshot anew.

The screenshot is set in Inter and JetBrains Mono where they are installed (Debian's fonts-inter and
fonts-jetbrains-mono).
"""

import contextlib
import io
import shutil
import subprocess
import tempfile

from conftest import BINARIES, CLEAN_ENV, ROOT
from PIL import Image
from playwright.sync_api import sync_playwright


@contextlib.contextmanager
def chromium():
    program = shutil.which("chromium")
    assert program, "chromium is not on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])


def safenom(*args, folder):
    command = [BINARIES / "safenom", *map(str, args)]
    return subprocess.check_output(command, cwd=folder, env=CLEAN_ENV | {"TMPDIR": str(folder)}, text=True)


def demo_page(folder):
    """The address with which the demo ends."""
    return safenom("demo", folder=folder).split()[-1]


def take_screenshot(browser, url, path):
    page = browser.new_page(viewport={"width": 1280, "height": 700}, device_scale_factor=1.5)
    page.goto(url + "#flows")
    page.locator(".link-label").first.wait_for()
    picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    picture.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(path, optimize=True)
    page.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        take_screenshot(browser, demo_page(scratch), ROOT / "docs" / "view.png")
