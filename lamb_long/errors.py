"""The exceptions and the warning that users can catch."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The data, an option or a file cannot be used. The message says where, and what to do."""


class NoRowsError(InputError):
    """A table has nothing to use. That is no error in one partition of many."""


class SamplingError(RuntimeError):
    """The sampler reached a state that is not finite."""


class LambLongWarning(UserWarning):
    """The result stands, but something about the data or the chains deserves a look."""


def warn(messages: Iterable[str], stacklevel: int = 3) -> None:
    """Warn at the user's call, which is at least so many frames up."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
    while stacklevel < len(files) and files[stacklevel - 1].startswith(_PACKAGE):
        stacklevel += 1
    for message in messages:
        warnings.warn(message, LambLongWarning, stacklevel=stacklevel)
