"""Write names.txt: what each release's notebooks and manual use of its library.

Run it from the project's folder as `python -m tests.release.list_names`.
"""

import argparse
import ast
import inspect
import pkgutil
import re
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import get_type_hints

# These describe the inside of the library, and promise nothing.
INTERNAL_PAGES = {"architecture.md", "numerics.md", "performance.md"}


def dotted_names(code):
    """What the code imports from metalib, and the attributes that it reads from those."""
    tree, bound = ast.parse(code), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("metalib"):
            bound |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
    bound["metalib"] = "metalib"
    chains = (ast.unparse(n).split(".") for n in ast.walk(tree) if isinstance(n, ast.Attribute))
    return {*bound.values(), *(".".join([bound[a], *rest]) for a, *rest in chains if a in bound)}


def code_in(page):
    blocks = re.findall(r"(?ms)^```(python|pycon)\n(.*?)^```", page)
    return "\n".join(
        text if kind == "python" else "\n".join(re.findall(r"(?m)^(?:>>>|\.\.\.) (.*)", text))
        for kind, text in blocks
    )


def resolved(names):
    things = {}
    for name in names:
        parent = name.rpartition(".")[0] or name
        with suppress(ValueError, AttributeError, ImportError):
            if inspect.ismodule(pkgutil.resolve_name(parent)):
                things[name] = pkgutil.resolve_name(name)
    return things


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("metalib")


def with_arguments(name, thing):
    """The name with its signature, less annotations and the values of defaults."""
    if not (callable(thing) and is_ours(thing)):
        return name
    try:
        signature = inspect.signature(thing)
    except ValueError:
        return name
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in signature.parameters.values()
    ]
    return name + str(inspect.Signature(bare)).replace("Ellipsis", "...")


def members(cls):
    annotated = {name for base in cls.__mro__ for name in getattr(base, "__annotations__", {})}
    defined = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    return {name for name in annotated | defined if not name.startswith("_")}


def library_lines(notebooks, pages):
    import metalib.plots

    manual = "\n".join(pages)
    names = set(re.findall(r"(?<![\w.])metalib(?:\.\w+)+", manual))
    names |= {name for code in [*notebooks, *map(code_in, pages)] for name in dotted_names(code)}
    names |= {f"metalib.{name}" for name in metalib.__all__}
    things = resolved(names)
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    for name, module in list(things.items()):
        for member, thing in vars(module).items() if inspect.ismodule(module) else ():
            own = getattr(thing, "__module__", None) == name or hasattr(module, "__path__")
            if member in quoted and is_ours(thing) and own:
                things[f"{name}.{member}"] = thing
    lines = {with_arguments(name, thing) for name, thing in things.items()}

    used = quoted | set(re.findall(r"\.(\w+)", "\n".join([*notebooks, manual])))
    classes = {thing: name for name, thing in sorted(things.items()) if inspect.isclass(thing)}
    for function in filter(inspect.isfunction, things.values()):
        with suppress(NameError):
            if inspect.isclass(result := get_type_hints(function).get("return")):
                classes.setdefault(result, f"{result.__module__}.{result.__name__}")
    for cls, name in classes.items():
        for member in members(cls) & used:
            lines.add(with_arguments(f"{name}.{member}", getattr(cls, member, None)))
    return sorted(lines)


def command_lines():
    from metalib.cli import _parser

    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        flags = (flag for action in parser._actions for flag in action.option_strings)
        yield f"command {command} {' '.join(flags)}"


def released_lines(folder):
    notebooks = {
        path.relative_to(folder / "notebooks").with_suffix("").as_posix(): path.read_text("utf-8")
        for path in sorted((folder / "notebooks").rglob("*.py"))
    }
    pages = [folder / "README.md", *folder.glob("docs/*.md")]
    pages = [page.read_text("utf-8") for page in pages if page.name not in INTERNAL_PAGES]
    yield from library_lines(list(notebooks.values()), pages)
    yield from command_lines()
    for name, source in notebooks.items():
        cell = source.partition('tags=["parameters"]')[2].partition("# %%")[0]
        yield f"notebook {name} {' '.join(re.findall(r'(?m)^([a-z_0-9]+):', cell))}"


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*released_lines(Path(sys.argv[1])), sep="\n")
    else:
        from tests.release.history import RELEASES, check_out

        lines = set()
        for release in RELEASES:
            with tempfile.TemporaryDirectory() as scratch:
                command = [sys.executable, "-P", __file__, scratch]
                lines |= {
                    *subprocess.check_output(command, env=check_out(scratch, release)).splitlines()
                }
        Path(__file__).with_name("names.txt").write_bytes(
            b"".join(line + b"\n" for line in sorted(lines))
        )
