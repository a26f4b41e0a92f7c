"""Fill in the templates for one model, and write them."""

import os
import re
from math import prod
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from cvxonline._api.export import folder
from cvxonline._api.export.amalgamation import amalgamated
from cvxonline._api.export.image import Image
from cvxonline._api.export.members import (
    Member,
    literal,
    parameter_members,
    variable_members,
    wrapped,
)
from cvxonline._api.export.names import model_name
from cvxonline._api.results import Step
from cvxonline._api.stepping import Stepping
from cvxonline._errors import InfeasibleError, UnboundedError, warn
from cvxonline._graph.linear import dense
from cvxonline._model.model import Model
from cvxonline._native.layout import Code

_TEMPLATES = Path(__file__).parent / "templates"
_KERNELS = {
    Code.SOLVE: "a dense active-set method",
    Code.SOLVE_CONIC: "a sparse interior-point method",
}


def export(tracker: Stepping, where: str | os.PathLike[str], name: str) -> None:
    name, where, model = model_name(name), Path(where), tracker._plan.model
    image, names = Image(tracker), {"name": name, "NAME": name.upper()}
    public = set(re.findall(rf"\b{name}_\w+", _template("model.h", **names), re.IGNORECASE))
    parameters, variables = parameter_members(model, public), variable_members(model, public)
    everyone = sorted(folder.exported_names(where) | {name})
    files = {
        f"{name}.h": _header(image, names, parameters, variables),
        f"{name}.c": _library(image, names, public, parameters, variables),
        f"example/{name}_example.c": _example(image, model, names, parameters, variables),
        "README.md": _template("README.md", name=everyone[0], names=", ".join(everyone)),
        "CMakeLists.txt": _template("CMakeLists.txt", name=everyone[0], names=" ".join(everyone)),
    }
    folder.write(where, files)
    if not isinstance(outcome := image.sample.outcome, Step):
        warn(f"The example program has no answer to check, since Python has none: {outcome}")


def _template(file: str, **fields: Any) -> str:
    return Template((_TEMPLATES / f"{file}.in").read_text("utf-8")).safe_substitute(fields)


def _doubles(members: list[Member]) -> int:
    return max(sum(prod(member.shape) for member in members), 1)


def _declarations(members: list[Member]) -> str:
    lines = [member.declaration() for member in members if prod(member.shape)]
    return "\n".join(
        f"    {line}" for line in lines or ["double unused; /* C has no empty struct */"]
    )


def _header(
    image: Image, names: dict[str, str], parameters: list[Member], variables: list[Member]
) -> str:
    lowered, options = image.lowered, image.options
    kernel = " and ".join(text for code, text in _KERNELS.items() if code in lowered.machine.codes)
    if lowered.direct:
        tick, ok = (
            f"solves the problem, by {kernel}",
            "the answer has passed the check of optimality",
        )
    else:
        tick = f"takes {lowered.steps} proximal-gradient step{'s' * (lowered.steps > 1)}"
        ok = "the steps were taken. They may end far from the minimiser"
    capped = "there is an answer, but it is not proved to be as accurate as that"
    if options.tol and (options.margin or options.measured):
        cause = "the margin moves it" if options.margin else "readings move it"
        capped += f", as is usual here: {cause}"
    return _template(
        "model.h",
        **names,
        tick=tick,
        ok=ok,
        capped=capped,
        parameters=_declarations(parameters),
        variables=_declarations(variables),
        cells=image.cells,
        marks=(marks := image.marks + image.marks % 2),
        state_bytes=8 * image.cells + 4 * marks,
        constant_bytes=image.constants.nbytes + image.plan.nbytes,
    )


def _library(
    image: Image,
    names: dict[str, str],
    public: set[str],
    parameters: list[Member],
    variables: list[Member],
) -> str:
    calls = "co_standalone_reset(); co_standalone_step();"
    core = amalgamated(image.lowered.machine.codes, bool(image.lowered.steps), calls)
    return _template(
        "model.c",
        **names,
        core=re.sub(rf"\b({'|'.join(public)})\b", r"\1_of_core", core),
        plan=wrapped(map(str, image.plan.tolist())),
        constants=wrapped(map(literal, image.constants.tolist())),
        interface=image.interface,
        parameter_count=_doubles(parameters),
        variable_count=_doubles(variables),
    )


def _example(
    image: Image,
    model: Model,
    names: dict[str, str],
    parameters: list[Member],
    variables: list[Member],
) -> str:
    given, step = image.sample
    values = [dense(value) for value in given or ()]
    for feedback in model.feedback if given is not None else ():
        values += [np.zeros(feedback.expression.shape), np.ones(())]
    answers = [step[variable] for variable in step] if isinstance(step, Step) else []
    answers = [np.stack([a.real, a.imag], -1) if np.iscomplexobj(a) else a for a in answers]
    verdict = "status <= ${NAME}_CAPPED && difference <= TOLERANCE * size"
    if isinstance(step, InfeasibleError | UnboundedError):
        verdict = "status == ${NAME}_NO_ANSWER /* Python found no minimiser at these values */"
    elif not answers:
        verdict = "1 /* Python had no answer to compare with */"
    return _template(
        "example.c",
        **names,
        parameters=_initialisers(parameters, values),
        answers=_initialisers(variables, answers),
        verdict=Template(verdict).substitute(names),
    )


def _initialisers(members: list[Member], values: list[Any]) -> str:
    lines = [m.initialiser(value) for m, value in zip(members, values) if prod(m.shape)]
    return "".join(f"\n    {line}" for line in lines).join([" = {", "\n}"]) if lines else ""
