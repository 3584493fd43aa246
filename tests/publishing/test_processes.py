"""Builds that are interrupted, killed, or run side by side."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from metalib import FitError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and locks")

BUILD = """
import signal, sys
from metalib.publishing.build import build
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    build(sys.argv[4:], notebooks=sys.argv[1], out=sys.argv[2], jobs=2,
          parameters={"seed": sys.argv[3]})
except KeyboardInterrupt:
    sys.exit(130)
"""
WAIT_FOR = """
import glob, os, time
def wait_for(pattern, count=1):
    deadline = time.monotonic() + 90
    while len(glob.glob(pattern)) < count:
        assert time.monotonic() < deadline, pattern
        time.sleep(0.02)
"""
BUSY = f"""{WAIT_FOR}
import subprocess, sys
worker = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(90)"])
open(f"busy-{{os.getpid()}}-{{worker.pid}}", "w").close()
wait_for("nothing")
"""


@pytest.fixture(autouse=True)
def _work_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def start(project, seed, *names, **environment):
    command = [sys.executable, "-c", BUILD, project.notebooks, project.out, str(seed), *names]
    return subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=os.environ | environment
    )


def assert_busy_processes_end():
    numbers = [int(part) for mark in Path().glob("busy-*") for part in mark.name.split("-")[1:]]
    assert numbers
    busy = [process for process in psutil.process_iter() if process.pid in numbers]
    assert all(p.status() == psutil.STATUS_ZOMBIE for p in psutil.wait_procs(busy, timeout=5)[1])


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", -15), ("SIGKILL", -9)])
def test_a_stopped_build_leaves_the_old_reports_and_no_process(project, built_before, name, status):
    project.write(BUSY)
    project.write(BUSY, name="others")
    Path("temp").mkdir()
    with start(project, 1, TMPDIR=os.path.abspath("temp")) as builder:
        while builder.poll() is None and len(list(Path().glob("busy-*"))) < 2:
            time.sleep(0.05)
        builder.send_signal(getattr(signal, name))
        messages = builder.communicate(timeout=20)[1]
    assert builder.returncode == status
    assert all(line.startswith(("rates: ", "others: ")) for line in messages.splitlines())
    assert_busy_processes_end()
    assert project.files() == built_before
    assert os.listdir("temp") == []


def test_one_failure_stops_the_other_notebooks(project):
    project.write(BUSY, name="others")
    project.write(f"{WAIT_FOR}\nwait_for('busy-*')\n1 / 0")
    with pytest.raises(FitError, match=r"^rates failed.*ZeroDivisionError"):
        project.build(jobs=2)
    assert_busy_processes_end()


def test_notebooks_share_the_cores_and_the_last_gets_them_all(project):
    first_look = f"""{WAIT_FOR}
from metalib.base.cores import cores
seen = [cores()]
open(f"started-{{os.getpid()}}", "w").close()
wait_for("started-*", 2)
"""
    record = "page.record({'cores': seen}, [], {}, {})"
    second_look = "for _ in range(3000):\n    time.sleep(0.02 * (cores() < 3))\nseen += [cores()]\n"
    project.write(first_look + record, name="short")
    project.write(first_look + second_look + record, name="long")
    project.build(jobs=3)
    seen = [json.loads(project.read(f"{name}.json"))["fits"]["cores"] for name in ("short", "long")]
    assert seen == [[2], [1, 3]]


def test_two_builds_at_once_leave_matching_files_and_a_full_index(project):
    meet = f"""{WAIT_FOR}
open(f"started-{{os.getpid()}}", "w").close()
wait_for("started-*", 3)
page.say(f"The seed is {{seed}}.")
"""
    project.write(meet)
    project.write(meet, name="others")
    builders = [start(project, 1, "rates"), start(project, 2)]
    for builder in builders:
        builder.communicate(timeout=120)
    assert [builder.returncode for builder in builders] == [0, 0]
    seed = json.loads(project.read("rates.json"))["parameters"]["seed"]
    assert f"The seed is {seed}." in project.read("rates.html")
    assert project.read("index.html").count("<article") == 2
    assert len(project.files()) == 5
