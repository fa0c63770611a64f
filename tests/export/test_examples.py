import os
import shutil
import subprocess
import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread

import cv2
import pytest
from playwright.sync_api import expect, sync_playwright
from released.common import command

from fedocr import Recognizer
from fedocr.export.checking import sample_lines

EXAMPLES = Path(__file__).parents[2] / "examples"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MODULES = EXAMPLES / "browser/node_modules"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the export of a base that trims, and the text of each image in it."""
    folder, recognizer = tmp_path_factory.mktemp("site"), Recognizer.load("latin")
    command("export", "latin", "--out", folder / "reader.onnx")
    texts, lines = {}, sample_lines(recognizer.model.spec, 6)
    for number, line in enumerate([*lines[2:], lines[1][::-1, ::-1]]):
        cv2.imwrite(path := str(folder / f"{number}.png"), line)
        texts[path] = recognizer.read(path).text
    assert all(texts.values())
    return folder, texts


def test_the_python_example(site):
    folder, texts = site
    arguments = [sys.executable, EXAMPLES / "read_onnx.py", folder / "reader.onnx", *texts]
    quiet = os.environ | {"ORT_DISABLE_TELEMETRY": "1"}
    done = subprocess.run(arguments, capture_output=True, text=True, check=True, env=quiet)
    assert (done.stdout.splitlines(), done.stderr) == (list(texts.values()), "")


@pytest.mark.skipif(
    not (CHROMIUM and MODULES.is_dir()) and not os.environ.get("CI"),
    reason="needs Chromium, and npm install in examples/browser",
)
def test_the_browser_example(site):
    folder, texts = site
    shutil.copy(EXAMPLES / "browser/index.html", folder)
    (folder / "node_modules").symlink_to(MODULES)
    handler, faults = partial(SimpleHTTPRequestHandler, directory=folder), []
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server, sync_playwright() as playwright:
        Thread(target=server.serve_forever, daemon=True).start()
        origin = f"http://127.0.0.1:{server.server_port}/"
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda r: r.url.startswith(origin) or faults.append(r.url))
        try:
            page.goto(origin, timeout=120_000)
            expect(page.locator("input")).to_be_enabled(timeout=120_000)
            for path, text in texts.items():
                page.set_input_files("input", path)
                expect(page.locator("output")).to_have_text(text, timeout=120_000)
        finally:
            server.shutdown()
    assert not faults
