"""Python and C agree on the plan's records, and on the constants that both use."""

import re
import tomllib
from pathlib import Path

import pytest

from cvxonline import _tolerances
from cvxonline._input import attributes
from cvxonline._native import extension, layout, lowering
from cvxonline._native.conic.state import Learned
from cvxonline._prox.kernels import budget, overlap, variation
from cvxonline._step import backtracking, step_size, stepper
from cvxonline._step.parts import growth, length_limit
from tests.fixtures.runs import ROOT
from tests.native import optimality

FOLDER = Path(layout.__file__).parent


def source(name):
    return re.sub(r"/\*.*?\*/", "", (FOLDER / "core" / name).read_text("utf-8"), flags=re.DOTALL)


def definitions(kind, name="plan.h"):
    return {
        name: body
        for body, name in re.findall(f"typedef {kind}" + r" {(.*?)} (\w+);", source(name), re.S)
    }


@pytest.mark.parametrize("name", sorted(definitions("struct").keys() - {"Machine", "Room"}))
def test_records_have_the_same_fields(name):
    fields = re.findall(r"(\w+)(?:\[\w+\])?[,;]", definitions("struct")[name])
    assert tuple(fields) == getattr(layout, name)._fields


@pytest.mark.parametrize("name", ["Member", "Output", "Interface"])
def test_the_records_of_an_export_have_the_same_fields(name):
    fields = re.findall(r"(\w+)[,;]", definitions("struct", "standalone.h")[name])
    assert tuple(fields) == getattr(layout, name)._fields


@pytest.mark.parametrize("name", sorted(definitions("enum")))
def test_enumerations_have_the_same_members(name):
    members = re.findall(r"\b[A-Z]+_(\w+)", definitions("enum")[name].replace("TAPE_COUNT", ""))
    assert members == [member.name for member in getattr(layout, name)]


def test_the_version_and_the_memory_are_the_same():
    assert f"CO_LAYOUT_VERSION = {layout.LAYOUT_VERSION} " in source("plan.h")
    assert f"SHIFT_CHOICES = {layout.SHIFT_CHOICES} " in source("plan.h")
    assert (
        len(re.findall("[,;]", definitions("struct", "step.h")["Memory"])) == lowering.MEMORY_SIZE
    )


def test_what_the_sparse_kernel_learns_has_the_same_fields():
    structs, names = definitions("struct", "cone_solver.h"), []
    for kind, declared in re.findall(r"(\w+) ([\w, ]+);", structs["Learned"]):
        endings = ["_failures", "_wait"] if kind == "Backoff" else [""]
        names += [name + ending for name in declared.split(", ") for ending in endings]
    assert tuple(names) == Learned._fields


@pytest.mark.parametrize("file", ["step.c", "inputs.c", "proxes.c", "overlap.c", "optimality.c"])
def test_repeated_constants_have_the_same_values(file):
    modules = _tolerances, backtracking, step_size, stepper, length_limit, optimality, overlap
    modules += attributes, budget, growth, variation
    known = {name.lstrip("_"): value for m in modules for name, value in vars(m).items()}
    lines = " ".join(re.findall(r"static const double (.*?);", source(file), re.S))
    constants = {name: float(value) for name, value in re.findall(r"(\w+) = ([\d.e-]+)", lines)}
    assert constants
    assert constants == {name: known[name] for name in constants}


def test_every_source_is_built_and_only_the_binding_knows_python():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    (module,) = settings["tool"]["setuptools"]["ext-modules"]
    listed = {Path(path).name for path in module["sources"] + module["depends"]}
    assert listed == {path.name for path in FOLDER.rglob("*.[ch]") if path.stem != "standalone"}
    text = "".join(source(path.name) for path in (FOLDER / "core").iterdir())
    standard = {"float.h", "math.h", "stdbool.h", "stddef.h", "stdint.h", "string.h"}
    assert set(re.findall(r"#include <(.*)>", text)) <= standard


def test_a_binary_from_another_version_is_not_used(monkeypatch):
    monkeypatch.setattr(extension, "LAYOUT_VERSION", -1)
    module, reason = extension._load()
    assert module is None
    assert "Install a C compiler" in reason
