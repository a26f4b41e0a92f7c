"""What an export writes, how it builds, and what it refuses."""

import re
import shutil

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from tests.export.built import STRICT, run
from tests.native.marks import needs_c

pytestmark = needs_c


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def tracker(kind="qp", **options):
    x, b = cp.Variable(3, name="x"), cp.Parameter(3, name="b", value=np.array([1.0, 2, 4]))
    limits = {"step": [x <= 1], "qp": [x[:2] + x[1:] <= 1], "cone": [cp.norm(x) <= 1, x >= 0.3]}
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - b)), limits[kind])
    return co.compile(problem, **({} if kind == "step" else {"tol": "auto"}) | options)


@pytest.mark.parametrize(
    ("kind", "has"), [("step", "co_step"), ("qp", "co_active_set"), ("cone", "co_interior")]
)
def test_the_library_is_plain_and_has_only_its_own_kernel(kind, has, tmp_path):
    tracker(kind).export(tmp_path, "m")
    text = (tmp_path / "m.c").read_text("utf-8")
    assert [name for name in ("co_step", "co_active_set", "co_interior") if name in text] == [has]
    flags = "-O2", "-fno-stack-protector", "-U_FORTIFY_SOURCE", "-fstack-usage"
    run("cc", *STRICT, *flags, "-c", "m.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", "m.o", cwd=tmp_path).splitlines()]
    assert sorted(name for sort, name in symbols if sort not in "trU") == ["m_reset", "m_step"]
    libraries = (
        r"mem(cpy|set|cmp|move)|sqrt|exp2?|log|pow|floor|fmod|ilogb|sin|_GLOBAL_OFFSET_TABLE_"
    )
    assert [n for sort, n in symbols if sort == "U" and not re.fullmatch(libraries, n)] == []
    frames = re.findall(r"\t(\d+)\t(.*)", (tmp_path / "m.su").read_text("utf-8"))
    assert all("static" in sort or "bounded" in sort for _, sort in frames)
    assert sum(sorted(int(size) for size, _ in frames)[-8:]) < 4096  # no chain of calls is longer
    run("cc", *STRICT, "m.o", "example/m_example.c", "-lm", "-o", "example.out", cwd=tmp_path)
    assert run("./example.out", cwd=tmp_path).startswith("passed: status 0")


@needs("c++")
def test_two_models_and_two_copies_live_in_one_cpp_program(tmp_path):
    tracker("qp").export(tmp_path, "co")  # whose co_step is also a name in the core
    tracker("step").export(tmp_path, "prox")
    (tmp_path / "main.cpp").write_text("""
        #include <cstdio>
        #include "co.h"
        #include "prox.h"
        static_assert(sizeof(co_state) == CO_STATE_BYTES, "as the header says");
        static co_state first;
        static prox_state one, other;
        int main() {
            co_parameters p = {{1, 2, 4}};
            prox_parameters near = {{0.5, 0, 0}}, far = {{-7, 0, 0}};
            co_variables u;
            prox_variables v, w;
            co_reset(&first), prox_reset(&one);
            int status = co_step(&first, &p, &u) + prox_step(&one, &near, &v);
            other = one;
            status += prox_step(&other, &far, &w);
            std::printf("%d %g %g %g", status, u.x[2], v.x[0], w.x[0]);
        }
    """)
    run("cc", *STRICT, "-c", "co.c", "prox.c", cwd=tmp_path)
    run("c++", *STRICT[1:], "main.cpp", "co.o", "prox.o", "-o", "main", cwd=tmp_path)
    assert run("./main", cwd=tmp_path) == "0 1.5 0.5 -7"
    assert "IN ITEMS co prox" in (tmp_path / "CMakeLists.txt").read_text("utf-8")


@needs("cmake")
def test_cmake_builds_an_example_that_notices_a_wrong_answer(tmp_path):
    tracker("step").export(tmp_path, "test")
    example = tmp_path / "example" / "test_example.c"
    example.write_text(example.read_text("utf-8").replace(".x = {1.0,", ".x = {1.01,"))
    run("cmake", "-B", "build", cwd=tmp_path), run("cmake", "--build", "build", cwd=tmp_path)
    with pytest.raises(AssertionError, match="FAILED: status 0"):
        run("build/test_example", cwd=tmp_path)


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize("kind", ["qp", "cone"])
def test_it_builds_for_a_cortex_m(kind, tmp_path):
    tracker(kind).export(tmp_path, "m")
    run(
        "arm-none-eabi-gcc", *STRICT, "-Os", "-mcpu=cortex-m4", "-mthumb", "-c", "m.c", cwd=tmp_path
    )
    _, data, zeros = run("arm-none-eabi-size", "m.o", cwd=tmp_path).splitlines()[1].split()[:3]
    assert (data, zeros) == ("0", "0")


def test_any_names_become_distinct_identifiers(tmp_path):
    names = ["short", "a b", "a_b", "a-b", "2x", "θ", "NAN", "class", "", "m_state", "x", "x"]
    names += ["*/ int main; /*", "end \\\n#error", "??/", "__LINE__", "short_"]
    leaves = [(cp.Variable(name=n), cp.Parameter(name=n, value=k)) for k, n in enumerate(names)]
    problem = cp.Problem(cp.Minimize(sum(cp.square(x - p) for x, p in leaves)))
    co.compile(problem, tol="auto").export(tmp_path, "m")
    found = re.findall(r"^    double (\w+);", (tmp_path / "m.h").read_text("ascii"), re.MULTILINE)
    assert len(set(found)) == len(names) == len(found) / 2
    assert {"short_", "short_2", "a_b", "n2x", "theta", "NAN_", "class_", "x", "x_2"} < set(found)
    run("cc", *STRICT, "m.c", "example/m_example.c", "-lm", "-o", "example.out", cwd=tmp_path)
    assert run("./example.out", cwd=tmp_path).startswith("passed")


@pytest.mark.parametrize("name", ["../m", "2m", "my model", "", "math", None])
def test_a_name_that_cannot_name_the_files_is_refused(name, tmp_path):
    with pytest.raises(co.CompileError, match="name"):
        tracker().export(tmp_path / "new", name)
    assert not list(tmp_path.iterdir())


def test_it_replaces_only_its_own_unedited_files(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    (tmp_path / "mine.c").write_text("mine")
    tracker("cone").export(tmp_path, "m")
    (tmp_path / "m.c").write_bytes((tmp_path / "m.c").read_bytes().replace(b"\n", b"\r\n"))
    tracker("step").export(tmp_path, "m")
    assert "co_interior" not in (tmp_path / "m.c").read_text("utf-8")
    (tmp_path / "README.md").write_text((tmp_path / "README.md").read_text("utf-8") + "A note.\n")
    before = contents()
    for name, in_the_way in (("m", "README.md"), ("mine", "mine.c")):
        with pytest.raises(FileExistsError, match=in_the_way):
            tracker().export(tmp_path, name)
    assert contents() == before


def test_exporting_changes_nothing_in_the_run(tmp_path):
    mine, twin = tracker("step", step_size=0.1), tracker("step", step_size=0.1)
    first, _ = mine.step(), twin.step()
    mine.export(tmp_path, "m")
    assert mine._layout.variables[0].value.tolist() == first["x"].tolist()
    assert mine.step()["x"].tolist() == twin.step()["x"].tolist()


@pytest.mark.parametrize(
    "option",
    [
        *({"predict": 2}, {"accelerate": True}, {"feasible": True}, {"native": False}),
        *({"gradient": co.Noisy(1)}, {"metric": "diagonal"}, {"time_limit": 1.0}),
        *({"prox_iters": 5}, {"prox_solver": "OSQP"}, {"step_size": lambda k: 0.1}),
    ],
    ids=lambda option: next(iter(option)),
)
def test_an_option_that_needs_python_is_named(option, tmp_path):
    with pytest.raises(co.CompileError, match=rf"since {next(iter(option))}=.*\. (Compile|Use)"):
        tracker(**option).export(tmp_path, "m")


def test_a_term_that_needs_python_is_named(tmp_path):
    X, M = cp.Variable((2, 2), name="X"), cp.Parameter((2, 2), name="M")
    near, z = cp.sum_squares(X - M), cp.Parameter(complex=True, name="z")
    for cost, options, message in [
        (near + cp.normNuc(X), {"tol": "auto"}, r"normNuc\(X\)"),
        (near + cp.normNuc(X), {}, r"normNuc\(X\)"),
        (cp.sum_squares(X - cp.sigma_max(M)), {}, r"sigma_max\(M\).*pass it in as a Parameter"),
        (near + cp.abs(X[0, 0] - z), {}, "two parts of z"),
    ]:
        with pytest.raises(co.CompileError, match=message):
            co.compile(cp.Problem(cp.Minimize(cost)), **options).export(tmp_path, "m")
