"""The plan: everything that was chosen for an analysis, as a frozen value and as a TOML file."""

import codecs
import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from metalib.base.errors import InputError
from metalib.base.kinds import KINDS
from metalib.base.options import OPTIONS, Option, Stage, converted, of_stage

FORMAT = 1
Column = str | int
"""A column by its name in the file or its number from 1."""

_KIND = Option("kind", "reading", "the kind of table", choices=KINDS)
OWN_KEYS = ("sheet", "header_row", "where")
_SECTIONS = ("columns", "units", "renamed", "analysis", "sensitivity")
_KEYS = ("format", "file", "kind", *OWN_KEYS, "encoding", "arms", "proposed_with", *_SECTIONS)
_WHILE_OPEN = (
    "Until you change [columns] or delete the next line, the question stays open. An answer's "
    "options can be added to the command, or written into this plan."
)
_MOST_BYTES = 1_000_000
_MOST_SENSITIVITIES = 30
# A comma starts a new pair only if an equals sign follows, so that a name may hold commas.
_BETWEEN_PAIRS = re.compile(r"[,;](?=[^,;=]*=)")


class Frozen(dict[str, Any]):
    """A dict that cannot be changed. Unlike a mapping proxy, it can be copied and pickled."""

    def _refuse(self, *_: object, **__: object) -> Any:
        raise TypeError("This cannot be changed. Make a copy with dict().")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return Frozen, (dict(self),)


@dataclass(frozen=True)
class Sensitivity:
    """A named analysis, and the options in which it differs from the main one."""

    name: str
    changes: Mapping[str, Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "changes", Frozen(_converted(self.changes)))


@dataclass(frozen=True)
class Plan:
    """Which table to read, what its columns mean, and what to fit.

    >>> plan = Plan(Path("trials.csv"), "proportions", columns={"events": "Fell", "total": "N"})
    >>> print(plan.with_options(level="0.9", where="year>=2010").to_toml())
    format = 1
    file = "trials.csv"
    kind = "proportions"
    where = "year>=2010"
    <BLANKLINE>
    [columns]
    events = "Fell"
    total = "N"
    <BLANKLINE>
    [analysis]
    level = 0.9
    <BLANKLINE>
    """

    file: Path | None = None
    """As it can be opened from the working folder. None stands for a DataFrame."""
    kind: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    where: str | None = None
    columns: Mapping[str, Column] = field(default_factory=Frozen)
    """The file's column for each role. If there are any, no other column gets a role."""
    analysis: Mapping[str, Any] = field(default_factory=Frozen)
    """Every other option that is set, in its declared type."""
    sensitivities: tuple[Sensitivity, ...] = ()
    units: Mapping[str, str] = field(default_factory=Frozen)
    """What the numbers in a role are, such as "odds ratio" or "per 1000"."""
    renamed: Mapping[str, str] = field(default_factory=Frozen)
    """The file's column for each covariate that goes by another name."""
    arms: tuple[str, ...] = ()
    """The names of the treated arm and of the control arm."""
    questions: tuple[str, ...] = field(default=(), compare=False)
    """What a proposal could not settle. This and `unused` are written as comments."""
    unused: tuple[str, ...] = field(default=(), compare=False)
    proposed_with: Mapping[str, Any] | None = field(default=None, compare=False)
    """The options of a proposal that has an open question, and so is not yet final."""

    def __post_init__(self) -> None:
        analysis = {key: v for key, v in converted(self.analysis).items() if v is not None}
        checked = {
            "file": None if self.file is None else Path(self.file),
            "kind": _KIND.convert(self.kind),
            "columns": Frozen(_roles(self.columns)),
            "analysis": Frozen(analysis),
            "sensitivities": tuple(self.sensitivities),
            "units": Frozen(self.units),
            "renamed": Frozen(self.renamed),
            "arms": tuple(self.arms),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.header_row is not None and self.header_row < 1:
            raise InputError(f"header_row cannot be {self.header_row}. Rows are counted from 1.")

    @property
    def encoding(self) -> str | None:
        return self.analysis.get("encoding")

    @property
    def stated(self) -> dict[str, Any]:
        """The kind and every option that is set, as `with_options` takes them."""
        kind = {"kind": self.kind} if self.kind else {}
        return kind | self.options("reading") | dict(self.analysis)

    def options(self, stage: Stage) -> dict[str, Any]:
        """The options of one stage that are set. Those for reading include the sheet and rows."""
        own = {key: getattr(self, key) for key in OWN_KEYS} | {"columns": self.columns or None}
        options = {key: value for key, value in own.items() if value is not None}
        return of_stage(options | dict(self.analysis), stage)

    def with_options(self, **options: object) -> Self:
        """A copy in which these options win. None unsets one, and `columns` changes some roles."""
        values = _converted(options)
        own = {key: values.pop(key) for key in ("kind", *OWN_KEYS) if key in values}
        roles = values.pop("columns", None) or {}
        columns = {role: name for role, name in self.columns.items() if name not in roles.values()}
        changed = {
            role for role in self.columns if (columns | roles).get(role) != self.columns[role]
        }
        units = {role: unit for role, unit in self.units.items() if role not in changed}
        arms = (
            () if any(role.startswith(("treated_", "control_")) for role in changed) else self.arms
        )
        own |= {"columns": columns | roles, "analysis": {**self.analysis, **values}}
        if self.proposed_with is not None:
            own["proposed_with"] = {**self.proposed_with, **_converted(options)}
        return replace(self, **own, units=units, arms=arms)

    def varied(self, sensitivity: Sensitivity) -> Self:
        """The plan of a sensitivity analysis. Its `where` is added to this plan's own."""
        changes = dict(sensitivity.changes)
        if self.where and changes.get("where"):
            changes["where"] = f"{self.where.strip(' ,')},{changes['where']}"
        return replace(self.with_options(**changes), sensitivities=())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a plan's file. The table's path is relative to it."""
        path = Path(os.path.expanduser(path))
        try:
            with path.open("rb") as file:
                content = file.read(_MOST_BYTES + 1)
        except OSError as error:
            raise InputError(f"Cannot read the plan {path}: {error.strerror}.") from None
        with mistakes_in(f"Cannot use {path.name}."):
            return cls.from_toml(_decoded(content), path.parent)

    @classmethod
    def from_toml(cls, text: str, folder: Path = Path(), file: Path | None = None) -> Self:
        """The plan in a text that is kept in `folder`. `file` is the table, if it names none."""
        content = _parsed(text)
        analysis, sensitivities = content.pop("analysis", {}), content.pop("sensitivity", [])
        if not isinstance(analysis, dict):
            raise InputError("analysis must be a section, which starts with the line [analysis].")
        if twice := [key for key in analysis if key in content]:
            raise InputError(f"{twice[0]} is given both at the top and in [analysis]. Keep one.")
        named = content.pop("file", file and str(file))
        if not isinstance(named, str) or not named.strip() or "\0" in named:
            raise InputError('The key file must name the table, as in file = "trials.xlsx".')
        arms = content.pop("arms", [])
        is_pair = isinstance(arms, list) and [type(arm) for arm in arms] == [str, str]
        if arms != [] and not (is_pair and all(arms) and arms[0] != arms[1]):
            raise InputError('arms must hold two names, as in arms = ["Aspirin", "Placebo"].')
        plan = cls(
            _located(named, folder),
            sensitivities=_sensitivities(sensitivities),
            units=_texts("units", content.pop("units", {})),
            renamed=_texts("renamed", content.pop("renamed", {})),
            arms=tuple(arms),
        )
        if not isinstance(given := content.pop("proposed_with", None), dict | None):
            raise InputError("proposed_with must be as metalib plan wrote it. Delete its line.")
        plan = plan.with_options(**content)
        with mistakes_in("In [analysis]:"):
            return replace(plan.with_options(**analysis), proposed_with=given and _converted(given))

    def to_toml(self, folder: Path | None = None) -> str:
        """The text of a plan's file. Given its `folder`, the table's path is relative to that."""
        file = self.file
        if file and folder:
            file = relative_path(file, folder)
        top: dict[str, object] = {
            "format": FORMAT,
            "file": file and file.as_posix(),
            "kind": self.kind,
        }
        top |= {key: getattr(self, key) for key in OWN_KEYS} | {"arms": self.arms or None}
        unused = f"Columns with no role: {', '.join(map(_value, self.unused))}."
        still_open = _pairs({"proposed_with": self.proposed_with})
        sections = [
            _comments(f"Question: {question}" for question in self.questions),
            [*_comments([_WHILE_OPEN]), *still_open] if still_open else [],
            _pairs(top),
            ["[columns]", *_pairs(self.columns), *_comments([unused] if self.unused else [])],
            ["[units]", *_pairs(self.units)] if self.units else [],
            ["[renamed]", *_pairs(self.renamed)] if self.renamed else [],
            ["[analysis]", *_pairs(self.analysis)],
        ]
        for each in self.sensitivities:
            changes = {key: "none" if v is None else v for key, v in each.changes.items()}
            sections.append(["[[sensitivity]]", *_pairs({"name": each.name, **changes})])
        return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def is_plan(source: object) -> bool:
    """Whether a source is the path of a plan's file, and not a table."""
    return isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"


def relative_path(file: Path, folder: Path) -> Path:
    """The way from a folder to a file. Between two drives of Windows there is none."""
    whole = file.expanduser().parent.resolve() / file.name
    try:
        return Path(os.path.relpath(whole, folder.resolve()))
    except ValueError:
        return whole


@contextmanager
def mistakes_in(place: str) -> Iterator[None]:
    """Start the message of any `InputError` with the place in the plan that caused it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place} {error}") from None


def _converted(options: Mapping[str, object]) -> dict[str, Any]:
    special = {"kind": _KIND.convert, "columns": lambda given: Frozen(_roles(given))}
    values = converted({key: value for key, value in options.items() if key not in special})
    return values | {key: special[key](options[key]) for key in special if key in options}


def _roles(columns: object) -> dict[str, Column]:
    """From a mapping, JSON, or text such as "tp=Hits,fn=Missed"."""
    if isinstance(text := columns, str):
        parts = (part.split("=", 1) for part in _BETWEEN_PAIRS.split(text.rstrip(",; ")) if part)
        try:
            is_json = text.lstrip().startswith("{")
            pairs = (
                json.loads(text).items() if is_json else [(a.strip(), b.strip()) for a, b in parts]
            )
            columns = dict(pairs) if all(a and b for a, b in pairs) else text
        except (ValueError, RecursionError):
            pairs, columns = [], text
        if twice := [role for role, count in Counter(a for a, _ in pairs).items() if count > 1]:
            raise InputError(f"columns gives {twice[0]!r} twice. Keep one.")
    if not isinstance(columns, Mapping | None) or not all(
        isinstance(r, str) for r in columns or ()
    ):
        raise InputError(
            f"columns cannot be {columns!r}. Give each role with its column's name, as in "
            '"tp=Hits,fn=Missed" or, in a plan, a line for each under [columns].'
        )
    roles = dict(columns or {})
    for role, column in roles.items():
        if type(column) not in (str, int):
            raise InputError(
                f"In [columns], {role} cannot be {column!r}. Give a column's name in quotes."
            )
    return roles


def _texts(section: str, values: object) -> dict[str, str]:
    if not isinstance(values, dict) or not all(isinstance(v, str) for v in values.values()):
        raise InputError(f"[{section}] must be a section in which every value is text in quotes.")
    return values


def _decoded(content: bytes) -> str:
    if len(content) > _MOST_BYTES:
        raise InputError("It is larger than 1 MB, which no plan is.")
    # Windows PowerShell writes UTF-16 after `>`.
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("It is not Unicode text. Save it again as UTF-8.") from None


def _parsed(text: str) -> dict[str, Any]:
    """The keys of a plan that this version can read, less the format."""
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"It is not valid TOML: {error}. Give each key once, put text in straight quotes, as "
            'in effect = "OR", and write a path with / in place of \\.'
        ) from None
    version = content.pop("format", FORMAT)
    if type(version) is not int or version != FORMAT:
        raise InputError(
            f"format cannot be {version!r}. This version of metalib reads plans with "
            f"format = {FORMAT}, and a higher number needs a newer metalib."
        )
    for key in content:
        if key in OPTIONS and key not in _KEYS:
            raise InputError(f"The key {key} belongs under [analysis]. Move it there.")
        if key not in _KEYS:
            raise InputError(f"A plan has no key {key!r}. Choose from: {', '.join(_KEYS)}.")
    return content


def _located(file: str, folder: Path) -> Path:
    path = Path(os.path.expanduser(file))
    # After `metalib plan data/a.csv > data/a.toml`, the path repeats the plan's own folder.
    repeats_folder = path.parent.parts and folder.resolve().match(path.parent.as_posix())
    if repeats_folder and not os.path.exists(folder / path):
        return folder / path.name
    return folder / path


def _sensitivities(tables: object) -> tuple[Sensitivity, ...]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("Start each sensitivity analysis with the line [[sensitivity]].")
    if len(tables) > _MOST_SENSITIVITIES:
        raise InputError(f"A plan takes at most {_MOST_SENSITIVITIES} sensitivity analyses.")
    analyses: dict[str, Sensitivity] = {}
    for number, table in enumerate(tables, start=1):
        name = table.pop("name", None)
        if not isinstance(name, str) or not name.strip() or name in analyses:
            raise InputError(
                f'[[sensitivity]] number {number} needs a name of its own, as in name = "Adults".'
            )
        with mistakes_in(f"In the sensitivity analysis {name!r}:"):
            analyses[name] = Sensitivity(name, table)
            if not table:
                raise InputError("Nothing differs. Add a key, such as where, model or effect.")
            for key in table:
                if key in ("kind", "by") or OPTIONS[key].stage == "report":
                    raise InputError(f"{key} applies to the whole report. Move it out of there.")
    return tuple(analyses.values())


def _pairs(values: Mapping[str, object]) -> list[str]:
    return [f"{_key(key)} = {_value(value)}" for key, value in values.items() if value is not None]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{{', '.join(_pairs(value))}}}"
    # JSON's strings, numbers and lists are TOML's too, but for this one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comments(texts: Iterable[str]) -> list[str]:
    lines = (re.sub(r"[\x00-\x1f\x7f]", " ", line) for text in texts for line in text.splitlines())
    # With a sentence to a line, the options of an answer can be copied in one piece.
    return [f"# {part}" for line in lines for part in re.split(r"(?<=\.) (?=[A-Z])", line)]
