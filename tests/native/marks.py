"""Marks for the tests that need the C extension, which an installation may lack."""

import pytest

from cvxonline._native import extension

needs_c = pytest.mark.skipif(extension.core is None, reason=extension.why_missing)
# The value of `native=` that insists on C.
IN_C = pytest.param(True, marks=needs_c)
