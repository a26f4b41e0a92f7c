"""`python -m cvxonline script.py`: run a script with every `solve()` warm."""

import argparse
import os
import runpy
import sys

from cvxonline._warm.everywhere import warm


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m cvxonline",
        usage="%(prog)s [--report] script.py [args]",
        description="Run a script, with no edit, so that each solve() of CVXPY's is warm.",
    )
    parser.add_argument(
        "--report", action="store_true", help="say at the end how many solves were ticks"
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, help="the script and its arguments")
    options = parser.parse_args()
    if not options.command:
        parser.error("name the script to run")
    if not os.path.exists(script := options.command[0]):
        parser.error(f"cannot find {script}")
    sys.argv[:] = options.command
    if not sys.flags.safe_path:
        sys.path[0] = os.path.dirname(os.path.realpath(script))
    with warm() as report:
        try:
            runpy.run_path(os.path.abspath(script), run_name="__main__")
        finally:
            if options.report:
                print(report, file=sys.stderr)


if __name__ == "__main__":
    main()
