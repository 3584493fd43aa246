"""The `metalib` command. It parses the arguments and prints; the work is done elsewhere."""

import argparse
import atexit
import gc
import io
import json
import os
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import metalib
from metalib.base.cores import ONE_THREAD
from metalib.base.errors import InputError, MetalibError
from metalib.base.kinds import KINDS
from metalib.base.options import OPTIONS, Stage, refuse_unknown
from metalib.base.progress import tell, waiting

if TYPE_CHECKING:
    from metalib.analysis import Analysis
    from metalib.models.shared.result import Refits

_STAGE_HEADING: dict[Stage, str] = {
    "reading": "options for reading the table",
    "fitting": "options for fitting, of which each kind of table takes its own",
    "report": "options for the report",
}
# A message may offer one of these in full, to be added to the command that gave the message.
_LAST_ONE_WINS = ("columns", "where", "by")
_CLOSED_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input or usage, 1 for a failed fit or notebook."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console in a legacy code page cannot show τ².
        sys.stdout.reconfigure(errors="backslashreplace")
    # Python has none if it was closed before the start.
    sys.stderr = sys.stderr or io.StringIO()
    try:
        options = _parser().parse_args(arguments)
        if arguments is None:
            _start_quickly(options)
        options.run(options)
    except MetalibError as error:
        tell(f"metalib: {error}")
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        return _CLOSED_PIPE
    except KeyboardInterrupt:
        tell("metalib: interrupted.")
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def _print_message(self, message: str, file: object = None) -> None:
        _print(message, end="")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="metalib", description=metalib.__doc__)
    parser.add_argument("--version", action="version", version=f"metalib {metalib.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, help: str, *stages: Stage) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name,
            help=help,
            description=f"{help[0].upper()}{help[1:]}.",
            epilog="\n\n".join(map(_options_help, stages)),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.set_defaults(run=_COMMANDS[name])
        return command

    plan = add("plan", "print the plan that is proposed for a table", *_STAGE_HEADING)

    fit = add("fit", "fit a table, or what a plan says, and print the result", "reading", "fitting")
    fit.add_argument("--json", action="store_true", help="print JSON in place of a table")

    analyze = add("analyze", "write a review-ready report on a table or a plan", *_STAGE_HEADING)
    analyze.add_argument(
        "--out", type=Path, metavar="DIR", help="default: this folder, or that of a plan"
    )

    template = add("template", "print an example table to fill in")
    template.add_argument("kind", metavar="KIND", help=f"one of: {', '.join(KINDS)}")

    build = add("build", "run notebooks and write their HTML reports")
    build.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="a bundled report, or the path of a .py or .ipynb notebook (default: all bundled)",
    )
    build.add_argument("--quick", action="store_true", help="simulate fewer data sets")
    build.add_argument(
        "--out", type=Path, metavar="DIR", help="default: reports, or the folder of a review"
    )
    build.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")
    build.add_argument("--force", action="store_true", help="recompute even if nothing has changed")
    build.add_argument(
        "--cluster", metavar="ADDRESS", help="run the simulations on this Dask scheduler"
    )

    workshop = add("workshop", "write the material for a day's course")
    workshop.add_argument("folder", type=Path, metavar="DIR", help="where to write it")

    lab = add("lab", "open a folder of notebooks in JupyterLab")
    lab.add_argument(
        "folder", type=Path, nargs="?", default=".", metavar="DIR", help="default: this folder"
    )
    lab.add_argument("--no-browser", action="store_true", help="only print the address")

    for command in (plan, fit, analyze):
        command.add_argument(
            "file", type=Path, metavar="FILE", help="CSV, text, xlsx, xls, ods, dta or a .toml plan"
        )
        command.add_argument(
            "--as", dest="kind", metavar="KIND", help=f"one of: {', '.join(KINDS)}"
        )
    for command in (plan, fit, analyze, build):
        what = "a notebook parameter" if command is build else "one of the options below"
        command.add_argument(
            "-p",
            dest="pairs",
            nargs=2,
            action="append",
            default=[],
            metavar=("KEY", "VALUE"),
            help=f"set {what}; may be repeated",
        )
    return parser


def _options_help(stage: Stage) -> str:
    lines = [f"{_STAGE_HEADING[stage]}:"]
    for option in OPTIONS.values():
        if option.stage == stage:
            text = f"{option.help}: {', '.join(option.choices)}" if option.choices else option.help
            indents = {"initial_indent": f"  {option.name:<20}", "subsequent_indent": " " * 22}
            lines.append(textwrap.fill(text, 80, **indents))  # type: ignore[arg-type]
    return "\n".join(lines)


def _given(options: argparse.Namespace) -> dict[str, Any]:
    given = {"kind": options.kind} if getattr(options, "kind", None) else {}
    for key, value in options.pairs:
        if given.get(key, value) != value and key not in _LAST_ONE_WINS:
            raise InputError(f"-p {key} is given twice, as {given[key]!r} and {value!r}. Keep one.")
        given[key] = value
    if options.run is not _build:
        refuse_unknown(given, ["kind", *OPTIONS])
    return given


def _start_quickly(options: argparse.Namespace) -> None:
    """Settings for a process that is ours alone."""
    # Imports and figures make many objects and little garbage, and none needs collecting at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if options.run in (_fit, _analyze):
        os.environ.update(ONE_THREAD)
    # jsonschema would spend over a second on a grammar of web addresses, which no notebook needs.
    # jupytext would import a whole Jupyter server, which it does without.
    slow = ("rfc3987_syntax", "jupytext.sync_contentsmanager", "jupytext.async_contentsmanager")
    for name in slow if options.run is not _lab else ():
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]


def _print(*parts: object, sep: str = "\n", end: str = "\n") -> None:
    try:
        print(*parts, sep=sep, end=end, flush=True)
    except OSError as error:
        # Python would try again at exit, and complain of what is left in the buffer.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"The output could not be written: {error.strerror}.") from None


def _plan(options: argparse.Namespace) -> None:
    with waiting(f"{options.file.name}: reading"):
        from metalib.analysis import proposed

        text = proposed(options.file, **_given(options)).to_toml()
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        # TOML is always UTF-8.
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    _print(text, end="")


def _fit(options: argparse.Namespace) -> None:
    with waiting(f"{options.file.name}: fitting"):
        from metalib.analysis import Analysis
        from metalib.tables.plan import is_plan

        analysis = Analysis.of(options.file, **_given(options))
        results = analysis.results()
        texts = [*_accounts(analysis, results, with_results=not options.json)]
        texts += analysis.left_open() if is_plan(options.file) else ()
        record = analysis.to_dict(results) if options.json else None
    if record is None:
        _print(*texts, sep="\n\n")
    else:
        tell("\n\n".join(texts))
        _print(json.dumps(record, indent=2, allow_nan=False))


def _accounts(analysis: "Analysis", results: "Refits", with_results: bool) -> Iterator[str]:
    by = analysis.groups.by
    for name, result in results.items():
        if isinstance(result, str):
            yield f"{by}: {name}. It could not be fitted. {result}"
            continue
        about = result.table.attrs
        heading = f"{by}: {name}." if by else f"{about['source']}:"
        yield f"{heading} {about['reading']} {about['account']}"
        if with_results:
            yield str(result)
    yield from (*analysis.groups.notes, *analysis.notes)


def _analyze(options: argparse.Namespace) -> None:
    with waiting(f"{options.file.name}: starting"):
        analyze = metalib.analyze
    _print(*analyze(options.file, options.out, **_given(options)))


def _template(options: argparse.Namespace) -> None:
    from metalib.tables import template

    _print(template(options.kind), end="")


def _build(options: argparse.Namespace) -> None:
    from metalib.publishing.build import build

    pages = build(
        options.names,
        out=options.out,
        parameters=_given(options),
        quick=options.quick,
        jobs=options.jobs,
        force=options.force,
        cluster=options.cluster,
    )
    _print(*pages)


def _workshop(options: argparse.Namespace) -> None:
    from metalib.teaching.workshop import workshop

    kit = workshop(options.folder)
    for path in kit.written:
        if path.suffix == ".ipynb" or path.name in ("timetable.html", "index.html"):
            _print(path)
    for path in kit.kept:
        tell(
            f"metalib: kept {path}, which has been changed or is not metalib's. "
            "For a fresh copy, move it and run this again."
        )


def _lab(options: argparse.Namespace) -> None:
    from metalib.teaching.lab import lab

    lab(options.folder, browser=not options.no_browser)


_COMMANDS = {
    "plan": _plan,
    "fit": _fit,
    "analyze": _analyze,
    "template": _template,
    "build": _build,
    "workshop": _workshop,
    "lab": _lab,
}
