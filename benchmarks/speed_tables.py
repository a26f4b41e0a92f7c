"""The speed benchmark's tables. ``results`` maps a workload, then a method, to its Result."""

from benchmarks.by_hand import BY_HAND
from benchmarks.peers import CVXPY_SOLVERS, DPP_MAX_SIZE
from benchmarks.report import error, microseconds, milliseconds, percent, print_columns, print_table

OTHER_PEERS = ("CVXPYgen", "direct DAQP", "tvopt")


def print_all(results, relative_tol):
    print_columns("Default tick", results, _default_tick)
    print_columns(f"`tol` at {relative_tol:g} of the norm of x*", results, _tol_mode)
    print_columns("One step written by hand, with no input checks", results, _by_hand)
    print_columns("Set-up, on a new problem", results, _setup)
    print_columns("CVXPY's warm re-solves: µs (error)", results, _resolves)
    print(f"\nCVXPY runs with `ignore_dpp=True` where parameters x variables > {DPP_MAX_SIZE:g}.")
    _print_peers(results)
    _print_failures(results)


def _fastest_solver(row):
    return min(CVXPY_SOLVERS, key=lambda solver: (not row[solver].times, row[solver].time))


def _against_resolve(row, label):
    ours, solver = row[label], _fastest_solver(row)
    return {
        "Tick µs": microseconds(ours.time),
        "p99 µs": microseconds(ours.p99),
        "Error": error(ours.error),
        "Native": percent(ours.native_share),
        "Fastest re-solve µs": microseconds(row[solver].time),
        "Solver": solver if row[solver].times else "none finished",
        "Its error": error(row[solver].error),
        "Speed-up": row[solver].time / ours.time,
    }


def _default_tick(name, row):
    return _against_resolve(row, "default")


def _tol_mode(name, row):
    return _against_resolve(row, "tol")


def _by_hand(name, row):
    hand = row["by hand"]
    return {
        "By hand µs": microseconds(hand.time),
        "Its error": error(hand.error),
        "Its speed-up": row[_fastest_solver(row)].time / hand.time,
        "Our time / its time": row["default"].time / hand.time,
        "How": BY_HAND[name].__doc__,
    }


def _setup(name, row):
    compiled, ticked, solved = (row[key].time for key in ("compile", "first tick", "first solve"))
    return {
        "Compile ms": milliseconds(compiled),
        "With a first tick ms": milliseconds(ticked),
        "CVXPY's first solve ms": milliseconds(solved),
        "Compile / solve": compiled / solved,
        "With a tick / solve": ticked / solved,
    }


def _resolves(name, row):
    return {solver: _time_and_error(row[solver]) for solver in CVXPY_SOLVERS}


def _time_and_error(result):
    if not result.times:
        return result.failure
    return f"{microseconds(result.time)} ({error(result.error)})"


def _print_peers(results):
    for peer in OTHER_PEERS:
        if entered := {name: row for name, row in results.items() if peer in row}:
            print_columns(peer, entered, lambda _, row, peer=peer: _against_peer(row, row[peer]))


def _against_peer(row, peer):
    return {
        "Its µs (error)": _time_and_error(peer),
        "Its time / our default tick": peer.time / row["default"].time,
        "Its time / our `tol` tick": peer.time / row["tol"].time,
    }


def _print_failures(results):
    """List what ended early, unless its cell in another table already says so."""
    rows = [
        [name, label, result.failure]
        for name, row in results.items()
        for label, result in row.items()
        if result.failure and (result.times or label not in CVXPY_SOLVERS + OTHER_PEERS)
    ]
    if rows:
        title = "Ended early: any figures above are from the ticks that finished"
        print_table(title, ["Workload", "Method", "Why"], rows)
