"""Join the parts of the core that a model needs into one file, in which every name is private.

It relies on the core's format: one name for one thing across all files, and a definition that
starts and ends in the first column.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cvxonline._native.layout import Code

_CORE = Path(__file__).parents[2] / "_native" / "core"
# These keep all of the interpreter's own variables in use.
_ALWAYS = {Code.ADD, Code.SELECT, Code.GATHER, Code.SUMS, Code.PRODUCT}
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_CASE = re.compile(r"^    case OP_(\w+):.*\n(?:        .*\n)*", re.MULTILINE)
_STEPS = re.compile(r"^#ifndef CO_NO_STEPS[^\n]*\n(.*?)^#endif\n", re.DOTALL | re.MULTILINE)
_VECTORISED = re.compile(r"/\* A function with this mark.*?#endif\n|CO_VECTORISED ", re.DOTALL)
# A function is used where it is called. Types and constants start with a capital.
_USE = re.compile(r"(?<![.>\w])[a-z]\w*(?=\()|\b[A-Z]\w*")
_DOUBLES = "static const double "


class Definition(NamedTuple):
    file: str
    comment: str
    code: str
    names: set[str]


def amalgamated(codes: set[Code], has_steps: bool, user: str) -> str:
    """Return all that the code `user` needs, given the operations of its plan."""
    found = [
        definition
        for path in _in_order(sorted(_CORE.glob("*.c")), set())
        for definition in _definitions(path.name, _source(path, codes | _ALWAYS, has_steps))
    ]
    used, waiting = set[str](), _uses(user)
    while waiting:
        used |= waiting
        waiting = {name for d in found if d.names & waiting for name in _uses(d.code)} - used
    parts, file = [], None
    for definition in (d for d in found if d.names & used):
        if definition.file != file:
            parts.append(f"/* ---- {(file := definition.file)} ---- */\n")
        parts.append(definition.comment + _only(used, definition.code))
    return "\n".join(parts)


def _in_order(paths: list[Path], seen: set[Path]) -> Iterator[Path]:
    """Yield each file after the headers that it includes."""
    for path in paths:
        if path not in seen:
            seen.add(path)
            included = re.findall(r'#include "(.*)"', path.read_text("utf-8"))
            yield from _in_order([_CORE / name for name in included], seen)
            yield path


def _source(path: Path, codes: set[Code], has_steps: bool) -> str:
    text = _VECTORISED.sub("", path.read_text("utf-8"))
    text = _STEPS.sub(lambda block: block[1] * has_steps, text)
    text = _CASE.sub(lambda case: case[0] * (Code[case[1]] in codes), text)
    return re.sub(r"^#.*\n", "\n", text, flags=re.MULTILINE)


def _definitions(file: str, text: str) -> Iterator[Definition]:
    """A comment belongs to the definition that follows it with no line between."""
    pattern = r"^((?:/\*(?:[^*]|\*(?!/))*\*/\n)?)(\w(?:[^;{]*;|[^;{]*\{[^\n]*\};|.*?^\}[^\n]*))\n"
    for comment, code in re.findall(pattern, text, re.DOTALL | re.MULTILINE):
        bare = _COMMENT.sub("", code)
        if code.startswith(_DOUBLES) and "{" not in code:
            names = re.findall(r"(\w+) =", bare)
        elif code.startswith(("enum", "typedef enum")):
            names = re.findall(r"\b[A-Z]\w*", bare)
        elif code.startswith("typedef"):
            names = re.findall(r"(\w+);$", bare)
        else:
            names = re.findall(r"(\w+)\(", bare)[:1]
            code = code if code.startswith("static") else f"static {code}"
        yield Definition(file, comment, f"{code}\n", set(names))


def _uses(code: str) -> set[str]:
    return set(_USE.findall(_COMMENT.sub("", code)))


def _only(used: set[str], code: str) -> str:
    """A compiler warns of each constant that is not used."""
    if not code.startswith(_DOUBLES) or "{" in code:
        return code
    pairs = re.findall(r"(\w+) = ([^,;]+)", code)
    return f"{_DOUBLES}{', '.join(f'{name} = {value}' for name, value in pairs if name in used)};\n"
