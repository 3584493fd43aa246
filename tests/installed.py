"""Install metalib as a user would, outside the checkout, and run each of its commands.

The new environment is in a folder with spaces and accents, beside a stale `python3` kernelspec.
With --lowest, each declared dependency is at its lower bound, and the extras are tried at the end.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ON_A_CLUSTER = """
import distributed, metalib
from metalib.simulation import ProportionsScenario
with distributed.LocalCluster(
    1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
) as local:
    scenarios = [ProportionsScenario(5, 0, 1)]
    metalib.simulate(scenarios, replications=10, cluster=local.scheduler_address)
"""
IN_THE_LAB = """
import json, re, subprocess, sys, urllib.request, websocket
command = [sys.executable, "-m", "metalib", "lab", "--no-browser"]
with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
    try:
        host, token = re.search(r"http://(.+)/lab(.+)", server.stdout.readline()).groups()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        kernel = json.load(direct.open(f"http://{host}/api/kernels{token}", b"{}", 60))["id"]
        address = f"ws://{host}/api/kernels/{kernel}/channels{token}"
        channel = websocket.create_connection(address, 60, http_no_proxy=["*"])
        header = {"msg_id": "1", "msg_type": "execute_request", "version": "5.3"}
        request = {"header": header, "content": {"code": "6 * 7", "silent": False}}
        channel.send(json.dumps(request | {"parent_header": {}, "metadata": {}}))
        while json.loads(channel.recv())["content"].get("data") != {"text/plain": "42"}:
            pass
    finally:
        server.terminate()
"""


def lowest_pins():
    """The pins, with each dependency that has a lower bound moved down to it."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = sum(project["optional-dependencies"].values(), project["dependencies"])
    bounds = dict(line.partition(";")[0].split(">=") for line in declared if ">=" in line)
    # These are released in step with JAX and distributed.
    moved = {*bounds, "jaxlib", "dask"}
    pins = (ROOT / "constraints.txt").read_text().splitlines()
    others = [line for line in pins if line.partition("==")[0] not in moved]
    return "\n".join([*(f"{name}=={version}" for name, version in bounds.items()), *others])


def check(place, source, python, extras, report, lowest):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "METALIB"))}
    environment |= {"JUPYTER_DATA_DIR": str(place / "jupyter"), "XDG_CACHE_HOME": str(place / "c")}

    def run(*command):
        print("$", *(str(word).strip().partition("\n")[0] for word in command), flush=True)
        done = subprocess.run(command, cwd=place, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    stale = place / "jupyter" / "kernels" / "python3" / "kernel.json"
    stale.parent.mkdir(parents=True)
    stale.write_text(json.dumps({"argv": ["gone"], "display_name": "Old", "language": "python"}))

    run(python, "-m", "venv", "venv")
    scripts = place / "venv" / ("Scripts" if os.name == "nt" else "bin")
    pip, metalib = (scripts / "python", "-m", "pip"), scripts / "metalib"
    address = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", ROOT)
        address = next(place.glob("metalib-*.whl")).as_uri()
    wanted = f"metalib[{extras}] @ {address}" if extras else f"metalib @ {address}"
    # Python compiles the few modules that are used faster than pip compiles them all.
    pins = place / "pins.txt"
    pins.write_text(lowest_pins() if lowest else (ROOT / "constraints.txt").read_text())
    install = (*pip, "install", "--no-compile", "--constraint", pins.name)
    run(*install, wanted)

    run(metalib, "build", "--quick", *report)
    names = sorted(path.stem for path in (ROOT / "notebooks").glob("*.py"))
    for name in report or names:
        ours, committed = (
            json.loads((folder / "reports" / f"{name}.json").read_bytes())["ledger"]
            for folder in (place, ROOT)
        )
        assert len(ours) == len(committed) > 0, name
        page = (place / "reports" / f"{name}.html").read_text("utf-8")
        assert 'class="stderr"' not in page, name
        lacks_mcmc = name.startswith("trisomy") and "bayes" not in extras
        prose = re.sub(r"(?s)<pre.*?</pre>", "", page)
        notice = "Bayesian fits need NumPyro"
        assert (notice in prose) == lacks_mcmc, name
        if lacks_mcmc:
            assert {"reproduced", "no_data"} <= {entry["verdict"] for entry in ours}
    index = (place / "reports" / "index.html").read_text("utf-8")
    assert index.count("<article") == len(report or names)

    for kind in ("proportions", "accuracy", "outcomes", "thresholds", "paired"):
        table = place / f"mes études {kind}.csv"
        table.write_text(run(metalib, "template", kind))
        run(metalib, "analyze", table.name)
        fits = json.loads(table.with_suffix(".json").read_bytes())["fits"]
        assert next(iter(fits.values()))["converged"], kind
        assert 'class="stderr"' not in table.with_suffix(".html").read_text("utf-8"), kind
    assert json.loads(run(metalib, "fit", ROOT / "tests/tables/synthetic.xls", "--json"))["studies"]

    # The workshop runs every notebook, which takes longer than all the rest together.
    if not report:
        run(metalib, "workshop", "cours d'été")
        for pattern in ("participants/*.ipynb", "teacher/*.ipynb", "teacher/reports/*_*.html"):
            assert len(list((place / "cours d'été").glob(pattern))) == len(names), pattern
        for page in (place / "cours d'été").glob("teacher/reports/*.html"):
            assert 'class="stderr"' not in page.read_text("utf-8"), page.name
    run(pip[0], "-c", IN_THE_LAB)

    if lowest:
        run(*install, f"metalib[bayes,cluster] @ {address}")
        run(metalib, "fit", "mes études accuracy.csv", "-p", "method", "Bayes", "-p", "draws", "20")
        run(pip[0], "-c", ON_A_CLUSTER)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", choices=["wheel", "git"], default="wheel")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--extras", default="", help="such as bayes,cluster")
    parser.add_argument("--report", nargs="+", default=[], help="build only these, and no workshop")
    parser.add_argument("--lowest", action="store_true", help="install the lower bounds")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "méta analyses")
        check(folder, **vars(parser.parse_args()))
    print("Every command works.")
