"""The `metalib` command."""

import argparse
import inspect
import io
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from types import NoneType
from typing import TYPE_CHECKING, Literal, NoReturn, get_args, get_origin

import metalib
from metalib.errors import InputError, MetalibError
from metalib.kinds import KINDS

if TYPE_CHECKING:
    from pandas import DataFrame

    from metalib.models.shared.result import Result
    from metalib.tables import Groups


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input or usage, 1 for a failed fit or notebook."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console in a legacy code page cannot show τ².
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments)
        if options.run in (_build, _analyze, _workshop):
            _skip_slow_import()
        options.run(options)
    except MetalibError as error:
        print(f"metalib: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("metalib: interrupted.", file=sys.stderr)
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="metalib", description=metalib.__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    build = commands.add_parser("build", help="run the notebooks and write their HTML reports")
    build.set_defaults(run=_build)
    build.add_argument("names", nargs="*", metavar="NAME", help="reports to build (default: all)")
    build.add_argument("--quick", action="store_true", help="simulate fewer data sets")
    build.add_argument(
        "--out", type=Path, default="reports", metavar="DIR", help="default: reports"
    )
    build.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")
    build.add_argument("--force", action="store_true", help="recompute even if nothing has changed")
    build.add_argument(
        "--cluster", metavar="ADDRESS", help="run the simulations on this Dask scheduler"
    )

    analyze = commands.add_parser("analyze", help="write a review-ready report on your own table")
    analyze.set_defaults(run=_analyze)
    analyze.add_argument(
        "--out", type=Path, default=".", metavar="DIR", help="default: this folder"
    )

    fit = commands.add_parser("fit", help="fit the default model to a table and print it")
    fit.set_defaults(run=_fit)
    fit.add_argument("--json", action="store_true", help="print JSON in place of a table")

    template = commands.add_parser("template", help="print an example table to fill in")
    template.set_defaults(run=_template)
    template.add_argument("kind", metavar="KIND", help=f"one of: {', '.join(KINDS)}")

    workshop = commands.add_parser("workshop", help="write the material for a day's course")
    workshop.set_defaults(run=_workshop)
    workshop.add_argument("folder", type=Path, metavar="DIR", help="where to write it")

    lab = commands.add_parser("lab", help="open a folder of notebooks in JupyterLab")
    lab.set_defaults(run=_lab)
    lab.add_argument(
        "folder", type=Path, nargs="?", default=".", metavar="DIR", help="default: this folder"
    )
    lab.add_argument("--no-browser", action="store_true", help="only print the address")

    for command in (analyze, fit):
        command.add_argument(
            "file", type=Path, metavar="FILE", help="CSV, text, xlsx, xls, ods or dta"
        )
        command.add_argument(
            "--as", dest="kind", metavar="KIND", help=f"one of: {', '.join(KINDS)}"
        )
    option = "an option, such as sheet, where, by, covariate or interval"
    for command, what in ((build, "a notebook parameter"), (analyze, option), (fit, option)):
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


def _given(pairs: list[list[str]]) -> dict[str, str]:
    given: dict[str, str] = {}
    for key, value in pairs:
        if given.setdefault(key, value) != value:
            raise InputError(f"-p {key} is given twice, as {given[key]!r} and {value!r}. Keep one.")
    return given


def _skip_slow_import() -> None:
    # jsonschema would spend over a second on a grammar of web addresses, which no notebook needs.
    # jupytext would import a whole Jupyter server, which it does without.
    for name in (
        "rfc3987_syntax",
        "jupytext.sync_contentsmanager",
        "jupytext.async_contentsmanager",
    ):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]


def _build(options: argparse.Namespace) -> None:
    from metalib.publishing.build import build

    pages = build(
        options.names,
        out=options.out,
        parameters=_given(options.pairs),
        quick=options.quick,
        jobs=options.jobs,
        force=options.force,
        cluster=options.cluster,
    )
    for page in pages:
        print(page)


def _analyze(options: argparse.Namespace) -> None:
    from metalib.publishing.kernel import Kernel

    given = _given(options.pairs)
    with Kernel(export=True) as kernel:
        kernel.start(importing="metalib.notebook")
        from metalib.publishing.analyze import analyze

        groups = _read(options.file, options.kind, given)
        kind, leave_out = options.kind, []
        if groups.by:
            given.setdefault("by", groups.by)
        elif not isinstance(table := groups.tables[""], InputError):
            kind = table.attrs["kind"]
            if kind == "outcomes" and len(table.filter(regex="_se$").columns) == 1:
                leave_out = ["borrowing"]
        paths = analyze(
            options.file,
            kind,
            out=options.out,
            parameters=given,
            leave_out=leave_out,
            kernel=kernel,
        )
    print(*paths, sep="\n")


def _template(options: argparse.Namespace) -> None:
    from metalib.tables import template

    print(template(options.kind), end="")


def _workshop(options: argparse.Namespace) -> None:
    from metalib.teaching.workshop import workshop

    kit = workshop(options.folder)
    for path in kit.written:
        if path.suffix == ".ipynb" or path.name in ("timetable.html", "index.html"):
            print(path)
    for path in kit.kept:
        print(
            f"metalib: kept {path}, which has been changed or is not metalib's. "
            "For a fresh copy, move it and run this again.",
            file=sys.stderr,
        )


def _lab(options: argparse.Namespace) -> None:
    from metalib.teaching.lab import lab

    lab(options.folder, browser=not options.no_browser)


def _read(file: Path, kind: str | None, given: dict[str, str]) -> "Groups":
    """Read the file, and take out of `given` a covariate that became the arms being compared."""
    from metalib.tables import READING_OPTIONS, read_groups

    groups = read_groups(
        file,
        given.get("by"),
        kind,
        formula=given.get("formula") or given.get("covariate"),
        rows=given.get("rows"),
        **{key: given[key] for key in READING_OPTIONS if key in given},
    )
    for key in ("covariate", "formula"):
        if (
            groups.compared
            and given.get(key, "").strip(" `").casefold() == groups.compared.casefold()
        ):
            del given[key]
    return groups


def _fit(options: argparse.Namespace) -> None:
    given = _given(options.pairs)
    # One side of an accuracy table is a table of proportions.
    one_side = "measure" in given and options.kind in (None, "proportions")
    groups = _read(options.file, "accuracy" if one_side and options.kind else options.kind, given)
    fits, failures, texts = {}, {}, []
    for name, table in groups.tables.items():
        heading = f"{groups.by}: {name}" if groups.by else options.file.name
        try:
            if isinstance(table, InputError):
                raise table
            fit = _fitted(table, "proportions" if one_side else table.attrs["kind"], given)
        except MetalibError as error:
            failures[name] = error
            texts.append(f"{heading}. It could not be fitted. {error}")
            continue
        fits[name] = fit.to_dict()
        how = f"{table.attrs['reading']} {table.attrs['account']}"
        texts.append(f"{heading}{'.' if groups.by else ':'} {how}")
        if not options.json:
            texts.append(str(fit))
    if not fits:
        raise next(iter(failures.values()))
    print(*texts, *groups.notes, sep="\n\n", file=sys.stderr if options.json else sys.stdout)
    if options.json:
        failed = (
            {"failed": {name: str(error) for name, error in failures.items()}} if failures else {}
        )
        found = {"by": groups.by, "groups": fits, **failed} if groups.by else fits[""]
        print(json.dumps(found, indent=2, allow_nan=False))


def _fitted(table: "DataFrame", kind: str, given: dict[str, str]) -> "Result":
    from metalib.publishing.parameters import Parameter, assign
    from metalib.tables import READING_OPTIONS

    fit = getattr(metalib, f"fit_{kind}")
    if kind == "outcomes" and ("primary" in given or table.filter(regex="_estimate$").empty):
        fit = metalib.borrowing_of_strength
    accepted = {
        name: Parameter(name, _type_names(option.annotation), option.default)
        for name, option in inspect.signature(fit).parameters.items()
        if option.kind is option.KEYWORD_ONLY
    }
    ours = [*READING_OPTIONS, "by", *(["covariate"] if "formula" in accepted else [])]
    values = assign(
        given, {kind: accepted | {n: Parameter(n, frozenset({"str"}), None) for n in ours}}
    )
    chosen = {name: values[kind][name] for name in given if name in accepted}
    if covariate := given.get("covariate"):
        if "formula" in given:
            raise InputError(
                "Give either covariate or formula. A formula may hold several columns."
            )
        spelt = {name.casefold(): f"`{name}`" for name in table}
        chosen["formula"] = spelt.get(covariate.strip().casefold(), covariate)
    return fit(table, **chosen)


def _type_names(annotation: type) -> frozenset[str]:
    if get_origin(annotation) is Literal:
        return frozenset({"str"})
    if members := get_args(annotation):
        return frozenset().union(*map(_type_names, members))
    return frozenset({"None" if annotation is NoneType else annotation.__name__})
