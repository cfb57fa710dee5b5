"""Putting a command's files in their folder so that none is lost, mixed or replaced unasked.

They are written in a new folder, a draft, and then moved out of it together under a lock.
"""

import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import typer

from ..errors import InputError
from ..runtime import termination

FIT, CLUSTERS, REPORT = "fit.nc", "clusters.csv", "report.html"
MARKERS, DESCRIPTION, CLASSIFICATION, MEANS, VARIANCE = TABLES = (
    "cluster_markers.csv",
    "cluster_description.csv",
    "cluster_classification.csv",
    "cluster_means.csv",
    "factor_variance.csv",
)
RESULTS = (FIT, CLUSTERS, REPORT, *TABLES)
#: A joint fit has these as well, each with the name of its table in ``Fit.event``.
EVENT_TABLES = {
    f"event_{name}.csv": name for name in ("incidence", "survival", "hazard_ratios", "features")
}
EFFECTS, OUTCOMES_REPORT = OUTCOMES = ("effects.csv", "outcomes.html")
LOCK = ".lamb-long.lock"
#: The lock is held for a few renames, so one that stays this long was left by a killed process.
LOCK_SECONDS = 10.0


def saved_fit(results: Path) -> Path:
    """The fit in a folder of results, or the file itself."""
    saved = results / FIT if results.is_dir() else results
    if not saved.is_file():
        raise InputError(f"There is no fit at {saved}. Give the --out folder of lamb-long fit.")
    return saved


def check_file(path: Path, overwrite: bool, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse a path that cannot be written, or that holds something to keep."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, so a file cannot take its name. Change --out.")
    if any(item and _same(path, item) for item in inputs):
        raise InputError(f"{path} is one of the inputs. Change --out.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Change --out, or add --overwrite to replace it.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(
            f"Nothing can be written in {path.parent} ({error.strerror}). Change --out."
        ) from error


def _same(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()


def _displaced(folder: Path, names: Sequence[str]) -> list[str]:
    """All that must go when these files arrive. Nothing outlives the fit that it describes."""
    replaced = FIT in names and (folder / FIT).exists()
    return [*RESULTS, *EVENT_TABLES, *OUTCOMES] if replaced else list(names)


@contextmanager
def prepared(
    folder: Path,
    overwrite: bool,
    names: Sequence[str] = RESULTS,
    inputs: Sequence[Path | None] = (),
) -> Iterator[None]:
    """Make and check the folder before the work starts; remove a new one that stays empty."""
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The folder {folder} cannot be made ({error.strerror}). Change --out."
        ) from error
    try:
        for name in _displaced(folder, names):
            check_file(folder / name, overwrite, inputs)
        yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def draft_in(folder: Path, prefix: str) -> Iterator[Path]:
    """A new folder in this one, which is made again if it has gone.

    The draft is removed unless it holds a fit, or files that ``publish`` had to leave in it.
    """
    folder.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=f"{prefix}-", dir=folder))
    try:
        yield draft
    except BaseException as error:
        if not (draft / FIT).exists() and _left_in(draft) not in getattr(error, "__notes__", []):
            shutil.rmtree(draft, ignore_errors=True)
        raise
    finally:
        with suppress(OSError):
            draft.rmdir()


def _left_in(draft: Path) -> str:
    return f"This command's results are in {draft}."


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Making a folder is atomic on network file systems too, where ``flock`` may do nothing."""
    lock, deadline = folder / LOCK, time.monotonic() + LOCK_SECONDS
    while True:
        try:
            lock.mkdir()
            break
        except FileExistsError:
            if time.monotonic() >= deadline:
                raise InputError(
                    f"{folder} is locked. If no other command is writing there, remove {lock}."
                ) from None
            time.sleep(0.05)
    try:
        yield
    finally:
        lock.rmdir()


def publish(
    draft: Path, names: Sequence[str], overwrite: bool, outdated: Callable[[], bool] = bool
) -> None:
    """Move what there is of these files up out of the draft, or else say that they stay in it."""
    folder = draft.parent
    try:
        with termination.postponed(), _locked(folder):
            old = [name for name in _displaced(folder, names) if (folder / name).exists()]
            if (old and not overwrite) or outdated():
                raise InputError(f"Other results appeared in {folder} meanwhile.")
            for name in old:
                if name != names[0]:  # That one is replaced in a single step.
                    (folder / name).unlink()
            for name in names:
                if (draft / name).exists():
                    (draft / name).replace(folder / name)
    except (OSError, InputError) as error:
        error.add_note(_left_in(draft))
        raise
    if stale := [name for name in old if name not in names]:
        typer.echo(f"Removed {', '.join(stale)} of the earlier fit from {folder}.", err=True)


def stamp(path: Path) -> tuple[int, int] | None:
    """What changes when a file is replaced."""
    with suppress(FileNotFoundError):
        status = path.stat()
        return status.st_ino, status.st_mtime_ns
    return None
