"""Helpers that only the tests need."""

import pytest

pytest.register_assert_rewrite("support.checks")
