import gc
import os

import pytest

pytest_plugins = ["tests.support.events", "tests.support.fits", "tests.support.running"]

# Traced kernels stay in memory, and by default the collector would search them again and again.
gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Keep compiled kernels out of the user's own cache. Child processes inherit the folder."""
    if not os.environ.get("LAMB_LONG_CACHE"):
        os.environ["LAMB_LONG_CACHE"] = str(config.rootpath / ".pytest_cache" / "compiled")
