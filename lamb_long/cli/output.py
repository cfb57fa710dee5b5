"""The files that commands write: a fit's results, wherever they can go, and tables as CSV."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from ..errors import InputError
from ..runtime import termination
from ..runtime.files import replacing
from .folders import CLUSTERS, EVENT_TABLES, FIT, REPORT, RESULTS, TABLES, draft_in, publish
from .tables import descriptions

if TYPE_CHECKING:
    import pandas as pd

    from ..result import Fit


def write_results(fit: "Fit", folder: Path, overwrite: bool, include: Sequence[Any] = ()) -> None:
    """Save the fit first, since all else can be made from it. Any exception says where it is."""
    with ExitStack() as stack:
        with termination.postponed():
            try:
                draft = stack.enter_context(draft_in(folder, "fit"))
                fit.save(draft / FIT)
            except (OSError, InputError) as error:
                error.add_note(_save_elsewhere(fit))
                raise
            stack.enter_context(_published(fit, draft, overwrite))
        table = _assignments(fit.labels, fit.membership)
        table["outlier"] = fit.labels.index.isin(fit.outliers)
        write_text(draft / CLUSTERS, to_csv(table))
        fit.report(draft / REPORT, include=include)
        for name, table in descriptions(fit):
            write_text(draft / name, to_csv(table))


def announce(fit: "Fit", folder: Path) -> None:
    """Print the summary, and where the results are."""
    typer.echo(str(fit.summary()))
    list_results(folder)
    if fit.event:
        typer.echo(f"Of the event: {', '.join(EVENT_TABLES)}")


def list_results(folder: Path) -> None:
    typer.echo(f"\nWrote {FIT}, {CLUSTERS}, {REPORT} to {folder}")
    typer.echo(f"Tables there: {', '.join(TABLES)}")


@contextmanager
def _published(fit: "Fit", draft: Path, overwrite: bool) -> Iterator[None]:
    """Publish the draft's fit however the block ends."""
    names = (*RESULTS, *(EVENT_TABLES if fit._panel.schema.event else ()))
    try:
        yield
    except BaseException as error:
        if (draft / FIT).exists():
            publish(draft, names, overwrite)
            error.add_note(_saved_in(draft.parent))
        else:  # The folder has just been removed.
            error.add_note(_save_elsewhere(fit))
        raise
    publish(draft, names, overwrite)


def _saved_in(folder: Path) -> str:
    return f"The fit is saved in {folder / FIT}; lamb_long.load reads it."


def _save_elsewhere(fit: "Fit") -> str:
    """Try other disks, and say how that went. The temporary folder is last, as it gets emptied."""
    for place in (Path.cwd, Path.home, tempfile.gettempdir):
        with (
            suppress(OSError, InputError, RuntimeError),  # RuntimeError: there is no home.
            draft_in(Path(place()), "lamb-long-fit") as spare,
        ):
            fit.save(spare / FIT)
            return _saved_in(spare)
    return (
        "Nor could the fit be saved in the working, home or temporary folder. "
        "Free some space, or raise the quota or the limit on file size."
    )


def predictions(membership: "pd.DataFrame") -> "pd.DataFrame":
    """Each new subject's likeliest cluster, and the probability of every cluster."""
    table = _assignments(membership.idxmax(axis=1), membership)
    table["unfamiliar"] = membership.index.isin(membership.attrs.get("unfamiliar", []))
    for cluster, chances in membership.items():
        table[f"probability_{cluster}"] = chances.to_numpy().round(6)
    return table


def to_csv(table: "pd.DataFrame") -> str:
    """Write CSV, with an apostrophe before any cell of text that a spreadsheet would run."""

    def as_text(value: object) -> object:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    texts = {name: cells for name, cells in table.items() if cells.dtype.kind not in "biuf"}
    safe = table.assign(**{name: cells.map(as_text) for name, cells in texts.items()})
    safe = safe.rename(columns=as_text)
    # Only the terminator's characters are sure to be quoted, so it has both until that is done.
    text = safe.to_csv(index=False, lineterminator="\r\n")
    return re.sub(r'("[^"]*")|\r\n', lambda found: found[1] or "\n", text)


def write_text(path: Path, text: str) -> None:
    """Write a whole file, or leave the old one as it was."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


def _assignments(labels: "pd.Series", membership: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    chosen = membership.to_numpy()[range(len(labels)), membership.columns.get_indexer(labels)]
    return pd.DataFrame(
        {"id": labels.index, "cluster": labels.to_numpy(), "probability": chosen.round(6)}
    )
