"""Compile an export strictly, and call it as a C program would."""

import ctypes
import os
import re
import subprocess
from math import prod

import numpy as np
import scipy.sparse as sp

OK, CAPPED, BAD_INPUT, NO_ANSWER = range(4)
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
# Where Python runs under the sanitizers, the exported code does too.
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] * (
    "asan" in os.environ.get("LD_PRELOAD", "")
)


def run(*command, cwd):
    plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    done = subprocess.run([*map(str, command)], cwd=cwd, env=plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def struct(header, name):
    """Return zeros of the struct's type, read from the header."""
    body = re.search(rf"typedef struct {{([^}}]*)}} {name};", header)[1]
    members = re.findall(r"^    double (\w+)((?:\[\d+\])*);", body, re.MULTILINE)
    return np.zeros((), [(m, float, (*map(int, re.findall(r"\d+", s)),)) for m, s in members])


def member(values, name):
    name = name.replace(" ", "_")
    return name if name in values.dtype.names else f"{name}_"


class Built:
    """A run of an exported tracker. `step` keeps the parameters that it is not given."""

    def __init__(self, tracker, folder, name="model", flags=("-O0",)):
        tracker.export(folder, name)
        flags = *STRICT, *SANITIZE, *flags, "-shared", "-fPIC"
        run("cc", *flags, f"{name}.c", "-lm", "-o", f"{name}.so", cwd=folder)
        library, header = (
            ctypes.CDLL(str(folder / f"{name}.so")),
            (folder / f"{name}.h").read_text("utf-8"),
        )
        self._reset, self._step = library[f"{name}_reset"], library[f"{name}_step"]
        self.parameters = struct(header, f"{name}_parameters")
        self.variables = struct(header, f"{name}_variables")
        self.state = np.full(int(re.search(r"STATE_BYTES (\d+)", header)[1]) // 8, np.nan)
        self.reset()

    def reset(self):
        self._reset(ctypes.c_void_p(self.state.ctypes.data))

    def step(self, values=()):
        for name, value in dict(values).items():
            self.parameters[member(self.parameters, name)] = (
                value.toarray() if sp.issparse(value) else value
            )
        given = self.state, self.parameters, self.variables
        return self._step(*(ctypes.c_void_p(array.ctypes.data) for array in given))

    def __getitem__(self, name):
        return self.variables[member(self.variables, name)].copy()

    def flat(self):
        count = sum(prod(self.variables[name].shape) for name in self.variables.dtype.names)
        return np.frombuffer(self.variables.tobytes(), float, count)
