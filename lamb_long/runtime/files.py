"""Writing a file so that a crash leaves the old one or the new one, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from . import termination

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath) -> Path:
    """The path, once it is known that a file can be put there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the name of a file, not {path!r}.")
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"The folder {target.parent} cannot be written to. Choose another.")
    return target


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """A temporary path to write to, which replaces ``path`` if the block succeeds."""
    target = check_writable(path)
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    with termination.postponed():
        termination.unfinished.add(temporary)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        except OSError as error:
            if error.errno:  # It names no file, or the temporary one.
                raise OSError(error.errno, error.strerror, str(target)) from None
            raise
        finally:
            temporary.unlink(missing_ok=True)
            termination.unfinished.discard(temporary)
