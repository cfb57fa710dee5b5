"""Pausing the garbage collector leaves it as the user had it."""

import gc

import pytest

from lamb_long.runtime import collector


@pytest.mark.parametrize("enabled", [False, True])
def test_the_setting_returns_after_an_error(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(KeyError, match="False"), collector.paused():
            raise KeyError(gc.isenabled())
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
