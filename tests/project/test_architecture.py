import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import cvxonline as co

PACKAGE = Path(co.__file__).parent
LAYERS = [
    "_arrays",
    "_locks",
    "_lazy",
    "_errors",
    "_external",
    "_optional",
    "_declarations",
    "_tolerances",
    "_outcome",
    "_metric",
    "_backoff",
    "_graph",
    "_model",
    "_smooth",
    "_solvers",
]
LAYERS += [
    "_prox",
    "_compiler",
    "_step",
    "_audit",
    "_input",
    "_native",
    "_storage",
    "_api",
    "_warm",
    "_study",
    "__main__",
]


def imports():
    """Map each module to the modules that it imports, for typing or otherwise."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0
                names |= {f"{node.module}.{alias.name}" for alias in node.names} | {node.module}
        found[".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)] = names
    return found


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_one_way():
    modules = imports()
    del modules["cvxonline.__init__"]
    backward = [
        (module, name)
        for module, names in modules.items()
        for name in names
        if name.startswith("cvxonline.") and layer(name) > layer(module)
    ]
    assert backward == []
    order = graphlib.TopologicalSorter({m: names & set(modules) for m, names in modules.items()})
    assert len(list(order.static_order())) == len(modules)


def test_two_modules_import_the_inner_parts_of_cvxpy():
    users = [m for m, names in imports().items() if any(n.startswith("cvxpy.") for n in names)]
    assert sorted(users) == ["cvxonline._model.internals", "cvxonline._model.solve_results"]


def test_kernels_and_solvers_know_nothing_of_cvxpy():
    numeric = {m: n for m, n in imports().items() if ".kernels." in m or "._solvers." in m}
    for oracle in ("reference", "scs_data"):  # these keep CVXPY's own canonicalisation
        del numeric[f"cvxonline._solvers.whole.{oracle}"]
    assert len(numeric) > 10
    assert [
        m for m, names in numeric.items() if any("cvxpy" in n or "_model" in n for n in names)
    ] == []


def test_only_the_listed_names_are_public():
    assert {name for name in vars(co) if not name.startswith("_")} == set(co.__all__)
    assert [p.name for p in PACKAGE.iterdir() if not p.name.startswith("_")] == ["py.typed"]


def test_importing_the_package_needs_no_extra():
    extras = "{'matplotlib', 'pandas', 'tqdm', 'river', 'dask'}"
    program = "import sys, cvxpy; old = set(sys.modules); import cvxonline; "
    program += f"print({extras} & (set(sys.modules) - old))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"
