"""The solver prox against exact answers: accuracy, error bounds, caps and warm starts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, sparse

from cvxonline._solvers.adapters.admm import Penalty
from cvxonline._solvers.choice import SOLVERS
from cvxonline._solvers.driver import SolverState
from cvxonline._solvers.program import Cones
from cvxonline._storage import archive
from cvxonline._storage.members import Unpacker
from cvxonline._storage.plain import from_plain, to_plain
from tests.fixtures.checkpoint_files import read
from tests.solvers.solver_programs import INF, Solver, cvxpy_prox, program, random_case, with_answer

PAIRS = [(kind, solver) for kind in ("polyhedron", "epigraph") for solver in SOLVERS]
PAIRS += [("cones", solver) for solver in (None, "SCS", "CLARABEL")]
CAPPED = [("polyhedron", "DAQP", 1), ("epigraph", "DAQP", 1), ("polyhedron", "OSQP", 10)]
CAPPED += [("epigraph", "OSQP", 10), ("epigraph", "SCS", 20), ("cones", "SCS", 20)]
# The size of x, the size of the cost, and the decades over which rows differ.
SCALES = [(1, 1, 0), (1e6, 1, 0), (1e-6, 1, 0), (1, 1e6, 0), (1, 1e-6, 6)]


@pytest.fixture(autouse=True)
def nothing_prints(capfd):
    yield
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("kind", "solver"), PAIRS)
def test_the_prox_is_accurate_and_its_error_is_a_bound_at_any_scale(kind, solver):
    distances, errors = [], []
    for seed, (x_scale, cost_scale, spread) in enumerate(SCALES * 3):
        case = random_case(seed, kind, 12, x_scale, cost_scale, spread)
        step = (1, 0.03, 10)[seed % 3] * x_scale**2 / cost_scale
        y, prox = case.y(step), Solver(case.structure, solver)
        x, _, _, error, capped = prox.prox(case.numbers, y, step, None, None, None)
        distances.append(np.linalg.norm(x - case.x) / np.linalg.norm(y))
        errors.append(error / np.linalg.norm(y))
        assert distances[-1] <= errors[-1] + 1e-10
        assert capped == (error == INF)
        assert (case.numbers.x_lower <= x).all() and (x <= case.numbers.x_upper).all()
    assert np.median(distances) < 1e-8 and max(distances) < 1e-5 and np.median(errors) < 1e-6
    if (kind, solver) == ("polyhedron", "DAQP"):
        assert max(errors) == 0


@pytest.mark.parametrize(("kind", "solver"), PAIRS)
def test_accuracy_is_a_target_for_the_error_and_zero_ignores_the_cap(kind, solver):
    case = random_case(0, kind)
    prox = Solver(case.structure, solver)
    for accuracy in (1e-2, 1e-8):
        x, _, _, error, _ = prox.prox(case.numbers, case.y(), 1.0, None, None, accuracy)
        assert np.linalg.norm(x - case.x) - 1e-10 <= error <= accuracy
    x, _, _, _, capped = prox.prox(case.numbers, case.y(), 1.0, None, 1, 0)
    assert not capped and np.linalg.norm(x - case.x) < 1e-10


@pytest.mark.parametrize(("kind", "solver"), PAIRS)
def test_steps_may_change_and_be_vectors(kind, solver):
    case, warm = random_case(1, kind), None
    prox, steps = Solver(case.structure, solver), np.geomspace(0.1, 3, 12)
    for step in (1.0, 0.3, steps, 0.7 * steps, steps[::-1], 2.0):
        x, warm, *_ = prox.prox(case.numbers, case.y(step), step, warm, None, None)
        np.testing.assert_allclose(x, case.x, atol=1e-6)


@pytest.mark.parametrize("kind", ["polyhedron", "epigraph", "cones"])
def test_newton_takes_changing_hessians_of_condition_a_million(kind):
    case, warm = random_case(1, kind), None
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((12, 12)))[0]
    spectrum = np.logspace(-3, 3, 12)
    full = basis * spectrum @ basis.T
    prox = Solver(case.structure, dense_metric=True)
    for hessian in (full, sparse.diags_array(spectrum), sparse.csr_array(full), np.eye(12)):
        linear = hessian @ case.x + case.subgradient
        x, warm, _, error, _ = prox.newton(case.numbers, hessian, linear, warm, None, None)
        assert np.linalg.norm(x - case.x) <= min(error + 1e-9, 1e-5 if kind == "cones" else 1e-8)


@pytest.mark.parametrize("solver", ["OSQP", "SCS"])
def test_a_sparse_hessians_pattern_may_move(solver):
    case, warm = random_case(0, "polyhedron"), None
    prox = Solver(case.structure, solver)
    for offset in (1, 2, 2, 3):
        band = sparse.eye_array(12, k=offset)
        hessian = (2 + offset / 10) * sparse.eye_array(12) - band - band.T
        linear = hessian @ case.x + case.subgradient
        x, warm, _, error, _ = prox.newton(case.numbers, hessian, linear, warm, None, None)
        assert np.linalg.norm(x - case.x) <= error < 1e-5


@pytest.mark.parametrize(("kind", "solver"), PAIRS)
def test_every_array_may_change(kind, solver):
    structure, numbers, *_ = case = random_case(1, kind)
    prox, warm, y = Solver(structure, solver), None, case.y()
    changes = {"P": 2 * numbers.P, "q": numbers.q + 0.1, "G": 0.95 * numbers.G}
    changes |= {"A": np.where(np.arange(len(numbers.A)) % 29, numbers.A, 0.0)}
    changes |= {"x_lower": numbers.x_lower - 1, "x_upper": numbers.x_upper + 1}
    changes |= {"offset": 1.1 * numbers.offset}
    for name in ("x_lower", "x_upper", "P", "q", "G", "offset", "A"):
        numbers = numbers._replace(**{name: changes[name]})
        x, warm, *_ = prox.prox(numbers, y, 0.5, warm, None, None)
    np.testing.assert_allclose(x, cvxpy_prox(structure, numbers, y, 0.5), atol=1e-3)


@pytest.mark.parametrize(("kind", "solver", "cap"), CAPPED)
def test_capped_steps_reach_the_optimum_of_an_outer_loop(kind, solver, cap):
    case = random_case(1, kind)
    prox, curvatures = Solver(case.structure, solver), np.linspace(0.3, 1, 12)
    x, warm, history = np.zeros(12), None, []
    for tick in range(150):
        step = 0.8 + 0.1 * (tick % 3)
        y = x - step * (curvatures * (x - case.x) - case.subgradient)
        x, warm, iterations, error, capped = prox.prox(case.numbers, y, step, warm, cap, None)
        assert iterations <= cap and capped == (error == INF)
        history.append(capped)
    assert history[0] and not history[-1]
    np.testing.assert_allclose(x, case.x, atol=1e-7)


@pytest.mark.parametrize("cap", [1, 2, 3, 5])
@pytest.mark.parametrize(("kind", "solver"), [("polyhedron", "OSQP"), ("cones", "SCS")])
def test_very_low_caps_give_no_junk_and_still_add_up(kind, solver, cap):
    case, warm = random_case(1, kind), None
    prox, y = Solver(case.structure, solver), case.y()
    for _ in range(200 // cap):
        x, warm, *_ = prox.prox(case.numbers, y, 1.0, warm, cap, None)
        assert np.linalg.norm(x - case.x) < 2 * np.linalg.norm(y)
    np.testing.assert_allclose(x, case.x, atol=1e-3)
    for size in np.geomspace(1, 1000, 12):
        x, *_ = prox.prox(case.numbers, size * y, 1.0, None, cap, None)
        assert np.linalg.norm(x) < 10 * size * np.linalg.norm(y)


def test_the_penalty_adapts_under_a_cap():
    structure, numbers = program(3, x_lower=0.0)
    prox, y = Solver(structure, "OSQP"), np.array([1.0, -2.0, 3.0])
    warm = prox.prox(numbers, -y, 1.0, None, 10, None)[1]
    warm = with_answer(warm, resume=np.array(Penalty(1e4)))
    for _ in range(60):
        x, warm, *_ = prox.prox(numbers, y, 1.0, warm, 10, None)
    np.testing.assert_allclose(x, np.maximum(y, 0), atol=1e-8)


def test_clarabels_cap_does_not_stick():
    case = random_case(0, "cones")
    prox = Solver(case.structure, "CLARABEL")
    x, warm, *rest = prox.prox(case.numbers, case.y(), 1.0, None, 2, None)
    assert np.isfinite(x).all() and rest == [2, INF, True]
    x, *_ = prox.prox(case.numbers, case.y(), 1.0, warm, None, None)
    np.testing.assert_allclose(x, case.x, atol=1e-7)


@pytest.mark.parametrize(("kind", "solver", "cap"), [*CAPPED, ("polyhedron", "OSQP", 3)])
def test_saved_state_is_the_whole_warm_start(kind, solver, cap, tmp_path):
    case = random_case(3, kind)
    ys = case.y() + 0.3 * np.random.default_rng(0).standard_normal((20, 12))

    def run(prox, ys, warm):
        for y in ys:
            x, warm, *_ = prox.prox(case.numbers, y, 1.0, warm, cap, None)
        return x, warm

    prox, file = Solver(case.structure, solver), tmp_path / "warm.npz"
    _, warm = run(prox, ys[:12], None)
    archive.write(file, "", to_plain(warm))
    expected, _ = run(prox, ys[12:], warm)
    prox.prox(case.numbers, 5 * ys[0], 2.0, warm, None, 0)
    saved = from_plain(SolverState, read(file, ""), 0, Unpacker(0))
    for again, start in ((prox, warm), (Solver(case.structure, solver), saved)):
        np.testing.assert_allclose(run(again, ys[12:], start)[0], expected, atol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_equalities_with_a_moving_right_side_match_the_formula(solver):
    rng = np.random.default_rng(0)
    A, y, warm = rng.standard_normal((3, 7)), rng.standard_normal(7), None
    structure, numbers = program(7, A, 0.0, 0.0)
    prox = Solver(structure, solver)
    for b in np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [1e6, 2e6, 3e6], [1, 2, 3.0]]):
        x, warm, *_ = prox.prox(numbers._replace(lower=b, upper=b), y, 1.0, warm, None, None)
        expected = y - np.linalg.pinv(A) @ (A @ y - b)
        np.testing.assert_allclose(x, expected, atol=1e-8 * np.linalg.norm(expected))


@pytest.mark.parametrize("radius", [1e-6, 1.0, 1e9])
@pytest.mark.parametrize("centre", [0.0, 2.0])
def test_a_ball_of_any_size_and_place(radius, centre):
    offset = np.append(radius, np.full(3, -centre))
    structure, numbers = program(3, G=np.eye(4, 3, -1), offset=offset, cones=Cones((4,)))
    for y in (np.array([1.0, -2.0, 3.0]), np.zeros(3)):
        x, _, _, error, _ = Solver(structure).prox(numbers, y, 1.0, None, None, None)
        exact = centre + (y - centre) * radius / max(np.linalg.norm(y - centre), radius)
        assert np.linalg.norm(x - exact) <= min(error + 1e-12, 1e-6)


def monotone(size):
    differences = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    return program(size, differences, 0.0)


def test_the_default_solver_suits_the_program():
    assert Solver(monotone(50)[0]).name == "DAQP"
    assert Solver(random_case(0, "cones").structure).name == "SCS"
    structure, numbers = monotone(5000)
    y = np.linspace(0, 5000, 5000) + np.random.default_rng(0).standard_normal(5000)
    prox = Solver(structure)
    x, _, _, error, _ = prox.prox(numbers, y, 1.0, None, None, None)
    assert prox.name == "OSQP"
    assert np.linalg.norm(x - optimize.isotonic_regression(y).x) <= min(error, 1e-4)


def test_a_large_matrix_that_changes_at_every_call_moves_to_osqp():
    structure, numbers = monotone(260)
    y = np.arange(260) + np.random.default_rng(0).standard_normal(260)
    prox, warm, names = Solver(structure), None, []
    for tick in range(7):
        numbers = numbers._replace(A=numbers.A * (1 + tick))
        x, warm, *_ = prox.prox(numbers, y, 1.0, warm, None, None)
        np.testing.assert_allclose(x, optimize.isotonic_regression(y).x, atol=1e-6)
        names.append(prox.name)
    assert (names[0], names[-1]) == ("DAQP", "OSQP")


def test_separate_instances_run_in_threads():
    def distance(pair):
        case = random_case(0, pair[0])
        x, *_ = Solver(case.structure, pair[1]).prox(case.numbers, case.y(), 1.0, None, None, None)
        return np.linalg.norm(x - case.x)

    with ThreadPoolExecutor(3) as pool:
        assert max(pool.map(distance, PAIRS)) < 1e-7


@pytest.mark.parametrize("kind", ["polyhedron", "epigraph", "cones"])
def test_the_constructed_answer_is_cvxpys(kind):
    case = random_case(1, kind)
    reference = cvxpy_prox(case.structure, case.numbers, case.y(0.7), 0.7)
    np.testing.assert_allclose(case.x, reference, atol=1e-3)
