"""`metalib lab`, driven in a browser as a participant would."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect

from metalib.publishing.notebooks import parse
from metalib.teaching.handouts import handout
from metalib.teaching.timetable import first_page

SLIDER = """\
# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %%
import io
import sys

import ipywidgets
from matplotlib.figure import Figure

image, slider = ipywidgets.Image(format="png"), ipywidgets.IntSlider(1)


def draw(_=None):
    figure, file = Figure(figsize=(2, 1)), io.BytesIO()
    figure.text(0.5, 0.5, slider.value)
    figure.savefig(file)
    image.value = file.getvalue()


slider.observe(draw, "value")
draw()
print("Running in", sys.prefix)
ipywidgets.VBox([slider, image])
"""
PATIENCE = 120_000


@pytest.fixture
def home(tmp_path):
    """A home whose kernel no longer exists, and whose settings would open the server up."""
    home = tmp_path / "home"
    stale = {"argv": ["no-such-python"], "display_name": "Stale", "language": "python"}
    for name, content in {
        ".local/share/jupyter/kernels/python3/kernel.json": stale,
        ".jupyter/jupyter_server_config.json": {"IdentityProvider": {"token": ""}},
    }.items():
        (home / name).parent.mkdir(parents=True)
        (home / name).write_text(json.dumps(content))
    return home


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C as a POSIX signal")
def test_a_script_opens_as_a_notebook_and_nothing_is_left_behind(browser, home, tmp_path):
    folder, scratch = tmp_path / "my nötebooks", tmp_path / "scratch"
    folder.mkdir()
    scratch.mkdir()
    (folder / "slider.py").write_text(SLIDER)
    before = snapshot(home)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {"PATH": os.environ["PATH"], "HOME": str(home), "TMPDIR": str(scratch)}
    environment |= {"JUPYTER_PORT": str(port), "JUPYTER_TOKEN": "", "JUPYTER_PREFER_ENV_PATH": "0"}
    command = [sys.executable, "-m", "metalib", "lab", str(folder), "--no-browser"]
    with psutil.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = re.search(r"http\S+", server.stdout.readline())[0]
            origin = f"http://{urlsplit(address).netloc}"
            tab = browser.new_page()
            tab.set_default_timeout(PATIENCE)
            assert tab.request.get(f"{origin}/api/contents").status == 403
            listening = [c for c in server.net_connections() if c.status == psutil.CONN_LISTEN]
            assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}

            requests = []
            tab.on("request", lambda request: requests.append(request.url))
            tab.goto(address)
            tab.locator(".jp-DirListing-item", has_text="slider.py").dblclick()
            tab.get_by_text("Python 3 (metalib) | Idle").wait_for()
            tab.get_by_role("menuitem", name="Run", exact=True).click()
            tab.get_by_text("Run All Cells", exact=True).click()
            tab.get_by_text(f"Running in {sys.prefix}").wait_for()
            image = tab.locator("img.widget-image[src]")
            first = image.get_attribute("src")
            tab.locator(".noUi-handle").press("ArrowRight")
            expect(image).not_to_have_attribute("src", first, timeout=PATIENCE)
            assert all(url.removeprefix("blob:").startswith(origin) for url in requests)
            assert not any(re.search("/api/(news|update)", url) for url in requests)
            kernels = server.children(recursive=True)
            assert kernels
        finally:
            server.send_signal(signal.SIGINT)
            server.wait(PATIENCE / 1000)
    assert server.returncode == 0
    assert not any(kernel.is_running() for kernel in kernels)
    assert snapshot(home) == before
    assert snapshot(scratch) == {}


@contextmanager
def serving(folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        environment = os.environ | {"JUPYTER_PORT": str(free.getsockname()[1])}
    command = [sys.executable, "-m", "metalib", "lab", str(folder), "--no-browser"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http\S+", server.stdout.readline())[0]
        finally:
            server.terminate()


def test_a_participant_starts_on_the_first_page_and_comes_back_to_saved_work(browser, tmp_path):
    lesson = {"lesson": parse(Path(__file__).with_name("lesson.txt").read_text("utf-8"))}
    notebook = handout("lesson", lesson["lesson"], solutions=True)
    (tmp_path / "lesson.ipynb").write_text(notebook, "utf-8")
    (tmp_path / "start_here.md").write_text(first_page(lesson, {"lesson": "lesson.ipynb"}), "utf-8")
    for here, there in ("ab", "ba"):
        (tmp_path / f"{here}.html").write_text(
            f'<head></head><a href="{there}.html">To {there}</a>'
        )
    tab = browser.new_page(viewport={"width": 1200, "height": 4000})
    tab.set_default_timeout(PATIENCE)

    with serving(tmp_path) as address:
        tab.goto(address)
        tab.get_by_role("link", name="A synthetic lesson").click()
        tab.get_by_text("Python 3 (metalib) | Idle").wait_for()
        tab.get_by_role("menuitem", name="Run", exact=True).click()
        tab.get_by_text("Run All Cells", exact=True).click()
        tab.get_by_role("radio").first.check()
        assert tab.locator(".reply:visible").count() == 1
        assert tab.get_by_text("The answer is 0.0361").count() == 1
        tab.locator(".noUi-handle").first.wait_for()
        with tab.expect_response(
            lambda response: response.request.method == "PUT" and "lesson.ipynb" in response.url
        ):
            tab.locator(".jp-NotebookPanel-toolbar [data-command='docmanager:save']").click()

        tab.locator(".jp-DirListing-item", has_text="a.html").dblclick()
        for target in "bab":
            tab.frame_locator(".jp-HTMLViewer iframe").get_by_text(f"To {target}").click()
        page = address.replace("lab/tree/start_here.md", "files/a.html").partition("?")[0]
        assert tab.request.get(page).status == 403
        in_tab = {"Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "document"}
        for url, headers in (
            (page, in_tab | {"Referer": "http://elsewhere.invalid/"}),
            (page, in_tab | {"Sec-Fetch-Dest": "object"}),
            (page.replace("a.html", "start_here.md"), in_tab),
        ):
            assert tab.request.get(url, headers=headers).status == 403
        # A page may have scripts or the server's origin, and never both.
        for place, allowed in {"document": "allow-scripts", "iframe": "allow-same-origin"}.items():
            reply = tab.request.get(page, headers=in_tab | {"Sec-Fetch-Dest": place})
            assert reply.ok
            assert reply.headers["content-security-policy"].endswith(f"; sandbox {allowed}")
        stranger = browser.new_page()
        stranger.goto(page)
        assert "/login" in stranger.url
        tab.goto("about:blank")

    saved = (tmp_path / "lesson.ipynb").read_text("utf-8")
    assert "widget-view" not in saved
    assert "For the sliders, run the notebook" in saved
    (tmp_path / "stranger.ipynb").write_text(saved.replace("A square.", "Altered."), "utf-8")
    with serving(tmp_path) as address:
        for name, trusted in (("lesson", True), ("stranger", False)):
            api = address.replace("lab/tree/start_here.md", f"api/contents/{name}.ipynb")
            cells = tab.request.get(api).json()["content"]["cells"]
            assert cells[-1]["metadata"]["trusted"] is trusted
