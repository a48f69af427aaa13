"""The manual's commands run, and its links lead somewhere."""

import os
import re
import shutil
import signal
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest

from controller.mqtt.embedded_broker import free_port
from controller.simulation.demo.files import NETWORK_FILE
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
SCRIPTS = {name: blocks for name, text in PAGES.items() if (blocks := re.findall(r"(?ms)^```sh\n(.*?)^```", text))}
INSTALL_OR_TEST = re.compile(r"(?m)^.*(\b(pip|pipx|uv|venv|pytest|git clone)\b|\.ci/).*\n|^cd .*\n")  # CI runs these
ENDLESS_DEMO = re.compile(r"(?m)^pumphouse demo(?!.*--(hours|write|help))([^#\n]*).*\n")
ENVIRONMENT = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_pages_commands_run(name, tmp_path):
    shutil.copy(NETWORK_FILE, tmp_path / "hilltown.inp")
    script = "".join(SCRIPTS[name])
    if name == "README.md":
        script = INSTALL_OR_TEST.sub("", script)
    command = ["bash", "-euxo", "pipefail", "-c", ENDLESS_DEMO.sub("", script)]
    done = subprocess.run(
        command, cwd=tmp_path, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    for _, flags in ENDLESS_DEMO.findall(script):
        run_demo(flags, tmp_path)


def run_demo(flags, folder):
    """Until its page answers; then as if by Ctrl-C."""
    port, direct = free_port(), urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def page():
        with suppress(OSError), direct.open(f"http://127.0.0.1:{port}/", timeout=10) as reply:
            return reply.read()

    command = ["bash", "-c", f"exec pumphouse demo {flags} --port {port}"]
    with subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stdin=subprocess.DEVNULL) as demo:
        try:
            assert b"Tank levels" in wait_for(page, "the demo's page")
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 0
        finally:
            demo.kill()


def prose(text):
    return re.sub(r"(?ms)^```.*?^```", "", text)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_relative_links_resolve(name):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(PAGES[name]))):
        path, _, anchor = link.partition("#")
        target = (ROOT / name).parent / path if path else ROOT / name
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
