"""Wall time and peak memory of whole commands, with an empty cache to start from.

Give words from a case's name to run only that. The exit status is 1 if a command fails, or if two
cold builds differ by a byte.
"""

import compileall
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from metalib import cache, resources

BUILD = "from metalib.publishing.build import build; build(notebooks='notebooks')"
SIMULATE = (
    "import metalib; from metalib.simulation.proportions import PAPER_SCENARIOS; "
    "metalib.simulate(PAPER_SCENARIOS[:1], replications={}, seed=1, jobs=1)"
)


def measure(arguments, place):
    """Seconds on the clock and on the processors, and the peak megabytes of all processes."""
    environment = os.environ | {"XDG_CACHE_HOME": str(place / "cache")}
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
    yield "second cold build", ["-c", BUILD.replace("build(", "build(out='again', ")]
    if (place / "again").exists() and contents(place / "again") != contents(place / "reports"):
        sys.exit("Two cold builds differ.")
    for path in sorted(resources.NOTEBOOKS.glob("*.py")):
        yield f"{path.stem} alone", [*metalib, "build", path.stem, "--force", "--out", "alone"]
    yield "workshop", [*metalib, "workshop", "course"]
    yield "help", [*metalib, "--help"]
    for kind in ("proportions", "accuracy", "outcomes", "thresholds", "paired"):
        table = subprocess.check_output([sys.executable, *metalib, "template", kind])
        (place / f"{kind}.csv").write_bytes(table)
        for command in ("fit", "analyze"):
            yield f"{command} {kind}", [*metalib, command, f"{kind}.csv"]
    for replications in (1000, 10_000, 100_000):
        yield f"simulate {replications:,} replications", ["-c", SIMULATE.format(replications)]


def main(words):
    for folder in (sysconfig.get_path("purelib"), cache.PACKAGE):
        compileall.compile_dir(folder, quiet=2)
    print("\n| Command | Seconds | Processor seconds | Peak MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name, arguments in cases(Path(scratch)):
            if all(word in name for word in words):
                seconds, used, peak = measure(arguments, Path(scratch))
                print(f"| {name} | {seconds:.1f} | {used:.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
