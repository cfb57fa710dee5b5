"""Gather the errors of many columns, so that one run reports them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import InputError

#: Past this many, the table is wrong as a whole, and a longer list would not help.
MOST_PROBLEMS = 100


class Problems:
    """The errors met so far."""

    def __init__(self) -> None:
        self._found: dict[str, InputError] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Go on after a block that raises `InputError`."""
        try:
            yield
        except InputError as error:
            self._found.setdefault(str(error), error)
            if len(self._found) > MOST_PROBLEMS:
                self.check()

    def check(self) -> None:
        """Raise one error for all of them, if there are any."""
        if len(self._found) == 1:
            raise next(iter(self._found.values()))
        if self._found:
            count = min(len(self._found), MOST_PROBLEMS)
            head = f"There are {'over ' * (len(self._found) > count)}{count} problems:"
            raise InputError("\n- ".join([head, *list(self._found)[:count]])) from None
