"""Build driver.c around an exported tracker or around CVXPYgen's C, and run it."""

import hashlib
import importlib
import itertools
import operator
import os
import pickle
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cvxonline as co
from benchmarks import codegen
from benchmarks.isolation import Isolated, RefusedError

DRIVER = Path(__file__).with_name("driver.c")
COMPILER = os.environ.get("CC", "cc")
# CMake's release flags, and those that leave unused code out of the sizes.
FLAGS = "-O3", "-DNDEBUG", "-ffunction-sections", "-fdata-sections"
LINK_FLAG = "-Wl,--gc-sections"
KEYWORDS = """
    auto break case char const continue default do double else enum extern float for goto if inline
    int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while
"""
TICK_H = """\
#include "{header}"
enum {{ N_IN = {n_in}, N_OUT = {n_out} }};
{state}
static void start(char **settings) {{
{start}
}}
static int tick(const double *in, double *out) {{
{tick}
}}
"""
# QOCO starts a solve from the last one's scaling, which often makes it fail. With z = s the
# scaling is the identity, as in a first solve, and this costs less than a new set-up.
REPAIRS = {
    "QOCO": """\
if (qoco_solver) {
    QOCOWorkspace *w = qoco_solver->work;
    copy_arrayf(get_data_vectorf(w->s), get_data_vectorf(w->z), w->data->m);
    compute_nt_scaling(w);
    qoco_solver->linsys->linsys_update_nt(
        qoco_solver->linsys_data, w->WtW, qoco_solver->settings->kkt_static_reg, w->data->m);
}"""
}


class Run(NamedTuple):
    """Each tick's seconds, status and variables by name, and the bytes that were allocated."""

    times: np.ndarray
    statuses: np.ndarray
    points: list
    heap: int


@dataclass
class Program:
    """``inputs`` has a row for each tick. The variables come out as ``shapes``, in ``order``."""

    path: Path
    inputs: np.ndarray
    shapes: dict
    order: str
    build_seconds: float

    def run(self, settings, seconds=None):
        source, sink = self.path.with_suffix(".in"), self.path.with_suffix(".out")
        self.inputs.tofile(source)
        printed = _call(self.path, len(self.inputs), source, sink, *settings, timeout=seconds)
        rows = np.fromfile(sink).reshape(len(self.inputs), -1)
        points = [self._point(row[2:]) for row in rows]
        return Run(rows[:, 0], rows[:, 1], points, int(printed.split()[-1]))

    def sizes(self, heap):
        """The bytes of flash, and of RAM but for the stack."""
        text, data, bss = map(int, _call("size", self.path).splitlines()[1].split()[:3])
        return text + data, data + bss + heap

    def digest(self):
        return hashlib.sha256(self.path.read_bytes() + self.inputs.tobytes()).hexdigest()

    def _point(self, entries):
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])
        return {
            name: part.reshape(shape, order=self.order)
            for (name, shape), part in zip(self.shapes.items(), np.split(entries, ends))
        }


def remembered(path, key, compute):
    """What ``compute()`` returned when it was last called for this file, if for the same key."""
    if path.exists():
        old_key, value = pickle.loads(path.read_bytes())
        if old_key == key:
            return value
    value = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps((key, value)))
    return value


def exported(problem, ticks, folder):
    """Our program. It is given every parameter at every tick."""
    started = _processor_seconds()
    tracker = co.compile(problem, tol="auto")
    tracker.export(folder, "model")
    model = tracker._plan.model
    names = [parameter.name() for parameter in model.parameters]
    inputs = np.array([_flat(values, names, "C") for values in _complete(problem, ticks)])
    variables = model.layout.variables
    glue = TICK_H.format(
        header="model.h",
        n_in=inputs.shape[1],
        n_out=sum(variable.size for variable in variables),
        state="static model_state state;",
        start="model_reset(&state);",
        tick="return model_step(&state, (const model_parameters *)in, (model_variables *)out);",
    )
    (folder / "tick.h").write_text(glue)
    path, sources = folder / "driver", [DRIVER, *folder.glob("*.c")]
    _call(COMPILER, *FLAGS, LINK_FLAG, f"-I{folder}", *sources, "-lm", "-o", path)
    shapes = {variable.name(): variable.shape for variable in variables}
    return Program(path, inputs, shapes, "C", _processor_seconds() - started)


def build(course, folder, solver, seconds):
    """Build CVXPYgen's example program, once. Return its processor time, or else why not."""

    def attempt():
        with Isolated(_build, course, folder, solver, seconds=seconds, gib=course.gib) as builder:
            return next(builder, None), builder.failure

    key = COMPILER, FLAGS, seconds, course.gib
    return remembered(folder / "build.pickle", key, attempt)


def generated(problem, ticks, folder, solver, keys, build_seconds):
    """CVXPYgen's program, with the driver for its example. Its arguments set ``keys``.

    A tick's input says which parameters moved, so that finding out is not timed.
    """
    names, rows, last = list(problem.param_dict), [], {}
    for values in _complete(problem, ticks):
        moved = [not np.array_equal(values[name], last.get(name)) for name in names]
        rows.append(np.concatenate([moved, _flat(values, names, "F")]))
        last = values
    start = [f"cpg_set_solver_{key}(atof(settings[{k}]));" for k, key in enumerate(keys)]
    solve = REPAIRS.get(solver, ""), "cpg_solve();"
    glue = TICK_H.format(
        header="cpg_solve.h",
        n_in=len(rows[0]),
        n_out=sum(variable.size for variable in problem.variables()),
        state="",
        start="\n".join(["cpg_set_solver_default_settings();", *start]),
        tick="\n".join([*_updates(problem), *solve, *_reads(problem), "return 0;"]),
    )
    root = folder / codegen.PACKAGE / "c"
    _write_if_new(root / "src" / "tick.h", glue)
    _write_if_new(root / "src" / "cpg_example.c", DRIVER.read_text())
    _make(root)
    shapes = {name: variable.shape for name, variable in problem.var_dict.items()}
    return Program(root / "build" / "cpg_example", np.array(rows), shapes, "F", build_seconds)


def _c_name(leaf):
    """CVXPYgen takes names as they are, so its user must rename one that C reserves."""
    return leaf.name() + "_" * (leaf.name() in KEYWORDS.split())


def _updates(problem):
    at = len(problem.param_dict)
    for k, leaf in enumerate(problem.parameters()):
        name = _c_name(leaf)
        each = f"for (int e = 0; e < {leaf.size}; e++) cpg_update_{name}(e, in[{at} + e]);"
        yield f"if (in[{k}]) " + (each if leaf.size > 1 else f"cpg_update_{name}(in[{at}]);")
        at += leaf.size


def _reads(problem):
    at = 0
    for leaf in problem.variables():
        address = f"{'' if leaf.size > 1 else '&'}CPG_Result.prim->{_c_name(leaf)}"
        yield f"memcpy(out + {at}, {address}, {leaf.size} * sizeof *out);"
        at += leaf.size


def _complete(problem, ticks):
    """Every parameter's value at each tick, since a tick may leave some out."""
    first = {name: parameter.value for name, parameter in problem.param_dict.items()}
    return list(itertools.accumulate(ticks, operator.or_, initial=first))[1:]


def _flat(values, names, order):
    return np.concatenate([np.ravel(values[name], order) for name in names], dtype=float)


def _build(course, folder, solver):
    problem, root = course.problem(), folder / codegen.PACKAGE / "c"
    for leaf in *problem.parameters(), *problem.variables():
        leaf._name = _c_name(leaf)
    importlib.import_module("cvxpygen.cpg")  # which is no part of a build's time
    started = _processor_seconds()
    codegen.generate(problem, folder, solver, wrapper=False)
    options = {
        "BUILD_TYPE": "Release",
        "C_COMPILER": shutil.which(COMPILER),
        "C_FLAGS": " ".join(FLAGS),
        "EXE_LINKER_FLAGS": LINK_FLAG,
    }
    defines = [f"-DCMAKE_{key}={value}" for key, value in options.items()]
    try:
        _call("cmake", "-S", root, "-B", root / "build", *defines)
        _make(root)
    except subprocess.CalledProcessError as error:
        print(error.stderr, flush=True)
        raise RefusedError("did not compile: see build.log in the cache") from error
    yield _processor_seconds() - started


def _make(root):
    _call("cmake", "--build", root / "build", "--target", "cpg_example")


def _write_if_new(path, text):
    if not path.exists() or path.read_text() != text:
        path.write_text(text)


def _processor_seconds():
    """Of this process and the children that have ended."""
    return sum(os.times()[:4])


def _call(*command, timeout=None):
    words = list(map(str, command))
    return subprocess.run(words, capture_output=True, text=True, check=True, timeout=timeout).stdout
