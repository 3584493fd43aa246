"""Install metalib as a user would, outside the checkout, and use `build`, `analyze` and `workshop`.

The new environment is in a folder with spaces and accents, beside a stale `python3` kernelspec.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(place, source, python, extras, report):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "METALIB"))}
    environment |= {"JUPYTER_DATA_DIR": str(place / "jupyter"), "XDG_CACHE_HOME": str(place / "c")}

    def run(*command):
        print("$", *command, flush=True)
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
    run(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", wanted)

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
        notice = "Rows b, e and f are missing from this build. Bayesian fits need NumPyro"
        assert (notice in prose) == lacks_mcmc, name
        if lacks_mcmc:
            assert {"reproduced", "no_data"} <= {entry["verdict"] for entry in ours}
    index = (place / "reports" / "index.html").read_text("utf-8")
    assert index.count("<article") == len(report or names)

    (place / "mes études.csv").write_text(run(metalib, "template", "accuracy"))
    run(metalib, "analyze", "mes études.csv")
    fits = json.loads((place / "mes études.json").read_bytes())["fits"]
    assert next(iter(fits.values()))["converged"]

    run(metalib, "workshop", "cours d'été")
    for pattern in ("participants/*.ipynb", "teacher/*.ipynb", "teacher/reports/*_*.html"):
        assert len(list((place / "cours d'été").glob(pattern))) == len(names), pattern
    for page in (place / "cours d'été").glob("teacher/reports/*.html"):
        assert 'class="stderr"' not in page.read_text("utf-8"), page.name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", choices=["wheel", "git"], default="wheel")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--extras", default="", help="such as bayes,cluster")
    parser.add_argument("--report", nargs="+", default=[], help="build only these")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "méta analyses")
        check(folder, **vars(parser.parse_args()))
    print("All three commands work.")
