import pytest

import cvxonline as co
from cvxonline._warm import memory
from tests.native.shadow import shadowed

# The tests in the other folders count calls, interrupt ticks or measure memory.
SHADOWED_FOLDERS = {"claims", "compiler", "input", "model", "problems", "prox", "smooth", "step"}


@pytest.fixture(autouse=True)
def forget_the_problems_of_other_tests():
    memory.forget()


@pytest.fixture(autouse=True)
def compare_native_ticks_with_python(request):
    """So every model that these tests track also tests the C against the Python."""
    is_spying = "monkeypatch" in request.fixturenames
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name in SHADOWED_FOLDERS and not is_spying:
            patch.setattr(co.Tracker, "step", shadowed(co.Tracker.step))
        yield
