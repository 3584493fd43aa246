"""Wall time and peak memory of whole commands, with an empty cache to start from.

Give words from a case's name to run only that. With --release, the builds, `analyze` and the
hard fits are timed beside the release's instead: `--release build`, `analyze` or `fit` runs one.
The exit status is 1 if a command fails, or if two cold builds differ by a byte.
"""

import compileall
import os
import runpy
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from scipy.special import expit

from metalib.base import cache, resources
from metalib.simulation.paired import PairedScenario

KINDS = ("proportions", "accuracy", "outcomes", "thresholds", "paired")
ANALYZE_RUNS = 5
HARD = [
    Path(__file__).parents[1] / "hard" / f"{name}.csv"
    for name in ("thresholds_ten_categories", "outcomes_twelve")
]
# The command, on a copy of the notebooks that can be edited.
BUILD = (
    "import pathlib, sys; from metalib import resources; "
    "resources.NOTEBOOKS = pathlib.Path('notebooks').absolute(); "
    "from metalib.cli import main; sys.exit(main(['build', *sys.argv[1:]]))"
)
SIMULATE = (
    "import metalib; from metalib.simulation.proportions import PAPER_SCENARIOS; "
    "metalib.simulate(PAPER_SCENARIOS[:1], replications={}, seed=1, jobs=1)"
)


def measure(arguments, place, environment=os.environ):
    """Seconds on the clock and on the processors, and the peak megabytes of all processes."""
    environment = environment | {"XDG_CACHE_HOME": str(place / "cache")}
    started, peak, used = time.perf_counter(), 0, {}
    with tempfile.TemporaryFile() as log:
        command = psutil.Popen(
            [sys.executable, *arguments], cwd=place, env=environment, stdout=log, stderr=log
        )
        while command.poll() is None:
            with suppress(psutil.Error):
                family = [command, *command.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                used |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
            with suppress(subprocess.TimeoutExpired, psutil.TimeoutExpired):
                command.wait(min((time.perf_counter() - started) / 20 + 0.02, 0.5))
        if command.returncode:
            log.seek(0)
            sys.exit(log.read().decode())
    return time.perf_counter() - started, sum(used.values()), peak / 1e6


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edit_prose(place):
    for path in (place / "notebooks").glob("*.py"):
        text = path.read_text("utf-8")
        path.write_text(f"{text}\n# %% [markdown]\n# One more sentence.\n", "utf-8")


def large_tables(place):
    """Files of 300 synthetic paired studies, and of 20,000 synthetic proportions."""
    generator = np.random.default_rng(1)
    total = generator.integers(20, 500, 20_000)
    events = generator.binomial(total, expit(generator.normal(-1, 0.7, len(total))))
    proportions = pd.DataFrame({"events": events, "total": total})
    proportions.insert(0, "study", [f"Synthetic {at}" for at in proportions.index])
    tables = {"paired_300": PairedScenario(300).draw(generator), "proportions_20000": proportions}
    for name, table in tables.items():
        table.to_csv(place / f"{name}.csv", index=False)
    return [place / f"{name}.csv" for name in tables]


def cases(place):
    """Each case's name and Python's arguments. Between cases, the scene is set for the next."""
    metalib = ["-m", "metalib"]
    shutil.copytree(resources.NOTEBOOKS, place / "notebooks")
    yield "cold build", ["-c", BUILD]
    yield "build with nothing changed", ["-c", BUILD]
    edit_prose(place)
    yield "build after editing every notebook's prose", ["-c", BUILD]
    yield "quick build", [*metalib, "build", "--quick", "--force", "--out", "quick"]
    shutil.rmtree(place / "cache", ignore_errors=True)
    yield "second cold build", ["-c", BUILD, "--out", "again"]
    if (place / "again").exists() and contents(place / "again") != contents(place / "reports"):
        sys.exit("Two cold builds differ.")
    for path in sorted(resources.NOTEBOOKS.glob("*.py")):
        yield f"{path.stem} alone", [*metalib, "build", path.stem, "--force", "--out", "alone"]
    yield "workshop", [*metalib, "workshop", "course"]
    yield "help", [*metalib, "--help"]
    for kind in KINDS:
        table = subprocess.check_output([sys.executable, *metalib, "template", kind])
        (place / f"{kind}.csv").write_bytes(table)
        for command in ("fit", "analyze"):
            yield f"{command} {kind}", [*metalib, command, f"{kind}.csv"]
    for table in (*HARD, *large_tables(place)):
        yield f"analyze hard {table.stem}", [*metalib, "analyze", table, "--out", "hard"]
    for replications in (1000, 10_000, 100_000):
        yield f"simulate {replications:,} replications", ["-c", SIMULATE.format(replications)]


def against_release(words, place):
    """Both programs run in this environment, in turn, on the released templates."""
    history = runpy.run_path(Path(__file__).parents[1] / "release" / "history.py")
    released = place / "released"
    environments = {"then": history["check_out"](released), "now": os.environ}
    compileall.compile_dir(released, quiet=2)
    shutil.copytree(released / "notebooks", place / "then" / "notebooks")
    shutil.copytree(resources.NOTEBOOKS, place / "now" / "notebooks")

    def compare(name, command, runs):
        times = {version: [] for version in environments}
        for _ in range(runs):
            for version, environment in environments.items():
                times[version].append(measure(command, place / version, environment)[:2])
        then, now = (list(map(statistics.median, zip(*t, strict=True))) for t in times.values())
        cells = (f"{a:.1f} | {b:.1f} | {b / a:.0%}" for a, b in zip(then, now, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    columns = "Released, s | Now, s | Share | Released, processor s | Now, processor s | Share"
    print(f"\n| Command | {columns} |\n{'|---' * 7}|")
    if all(word in "cold build" for word in words):
        compare("cold build", ["-c", BUILD], runs=1)
        for version in environments:
            edit_prose(place / version)
        compare("build after editing every notebook's prose", ["-c", BUILD], runs=1)
    for kind in KINDS:
        if all(word in f"analyze {kind}" for word in words):
            table = released / "data" / "templates" / f"{kind}.csv"
            compare(f"analyze {kind}", ["-m", "metalib", "analyze", table], ANALYZE_RUNS)
    for table in HARD:
        if all(word in f"fit {table.stem}" for word in words):
            compare(f"fit {table.stem}", ["-m", "metalib", "fit", table], runs=1)


def alone(words, place):
    print("\n| Command | Seconds | Processor seconds | Peak MB |\n|---|---|---|---|")
    for name, arguments in cases(place):
        if all(word in name for word in words):
            seconds, used, peak = measure(arguments, place)
            print(f"| {name} | {seconds:.1f} | {used:.1f} | {peak:.0f} |", flush=True)


def main(words):
    for folder in (sysconfig.get_path("purelib"), cache.PACKAGE):
        compileall.compile_dir(folder, quiet=2)
    run = against_release if "--release" in words else alone
    with tempfile.TemporaryDirectory() as scratch:
        run([word for word in words if word != "--release"], Path(scratch))


if __name__ == "__main__":
    main(sys.argv[1:])
