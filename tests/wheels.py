"""Check that the pins resolve with wheels alone, on every platform that the README names.

It asks the package index about the pinned packages, and installs nothing.
"""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST_AND_NEWEST = ("3.11", "3.15")
PLATFORMS = {
    "x86_64-manylinux_2_28": OLDEST_AND_NEWEST,
    "aarch64-manylinux_2_28": OLDEST_AND_NEWEST,
    "x86_64-apple-darwin": OLDEST_AND_NEWEST,
    "aarch64-apple-darwin": OLDEST_AND_NEWEST,
    "x86_64-pc-windows-msvc": OLDEST_AND_NEWEST,
    # statsmodels has no wheels there for older versions, nor python-calamine for newer ones.
    "aarch64-pc-windows-msvc": ("3.13", "3.14"),
}
WITHOUT_JAX = {"x86_64-apple-darwin", "aarch64-pc-windows-msvc"}


def problem(platform, python):
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml"]
    command += ["--all-extras", "--constraint", "constraints.txt", "--only-binary", ":all:"]
    command += ["--python-platform", platform, "--python-version", python]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode == 0 and ("\njax==" in done.stdout) == (platform in WITHOUT_JAX):
        return "The extra bayes should hold JAX exactly where it has wheels."
    return done.stderr if done.returncode else ""


if __name__ == "__main__":
    failed = False
    for platform, versions in PLATFORMS.items():
        for python in versions:
            message = problem(platform, python)
            print(f"{platform}, Python {python}: {message or 'resolves'}", flush=True)
            failed |= bool(message)
    sys.exit(failed)
