"""The count of the solves under `warm()`."""

import re

# Past this many different reasons, the rest are counted as one.
_MOST_REASONS, _OTHER = 20, "Other reasons."


class Report:
    """What became of the solves under `warm()`. Print it.

    Attributes:
        ticks: How many were ticks.
        reasons: How many were plain solves, by the sentence that says why.
    """

    def __init__(self) -> None:
        self.ticks, self.reasons = 0, dict[str, int]()

    @property
    def calls(self) -> int:
        return self.ticks + sum([*self.reasons.values()])

    def __repr__(self) -> str:
        calls, ticks = self.calls, self.ticks
        lines = [
            f"cvxonline: {calls} calls of solve(), {ticks} ticks, {calls - ticks} plain solves"
        ]
        by_count = sorted(self.reasons.items(), key=lambda pair: -pair[1])
        return "\n".join(lines + [f"{count:>8}  {reason}" for reason, count in by_count])


# Those of the `warm()` blocks that are open, in any thread.
OPEN: list[Report] = []


def count_tick() -> None:
    for report in OPEN:
        report.ticks += 1


def count_plain(reason: str) -> None:
    for report in OPEN:
        reasons, key = report.reasons, re.sub(r"\b(var|param)\d+", r"\1", reason)
        key = key if key in reasons or len(reasons) < _MOST_REASONS else _OTHER
        reasons.setdefault(key, 0)
        reasons[key] += 1
