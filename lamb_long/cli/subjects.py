"""The commands that answer for single subjects, from an earlier fit."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import lamb_long as ll

from . import assays, folders, output, parsing
from . import options as opt
from .groups import with_groups

if TYPE_CHECKING:
    import pandas as pd

Visits = Annotated[
    list[str] | None,
    Argument(
        metavar="[FILE...]",
        help="The subjects' visits, as for predict. By default those that were fitted.",
        show_default=False,
    ),
]
OutFile = Annotated[Path | None, opt.text("Write the CSV here, not to the screen.", "FILE")]
Interval = Annotated[float, Option(metavar="SHARE", help="The probability of the interval.")]


def _answer(
    results: Path,
    files: list[str] | None,
    tables: opt.Tables,
    out: Path | None,
    overwrite: bool,
    ask: Callable[..., "pd.DataFrame"],
    also_read: Path | None = None,
) -> None:
    """Print or write the table that ``ask`` makes of the fit, the data and their options."""
    saved = folders.saved_fit(results)
    fit = ll.load(saved)
    known = [assay.name for assay in fit._panel.schema.assays]
    if files:
        data = assays.data_of(files, named=bool(known))
        keywords = assays.keywords(data, known, tables)
        inputs = assays.inputs(data, keywords)
    else:
        data, inputs = None, []
        keywords = {k: v for k, v in tables.keywords().items() if v != {}}
    if out is not None:
        folders.check_file(out, overwrite, inputs=(saved, also_read, *inputs))
    text = output.to_csv(ask(fit, data, **keywords))
    if out is None:
        typer.echo(text, nl=False)
    else:
        with folders.draft_in(out.parent, "predict") as draft:
            output.write_text(draft / out.name, text)
            folders.publish(draft, [out.name], overwrite)
        typer.echo(f"Wrote {out}")


@with_groups
def predict(
    results: opt.Results,
    files: opt.Files,
    tables: opt.Tables,
    out: OutFile = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Assign new subjects to the clusters of an earlier fit.

    FILE has the layout and the column names of the fitted data, and is read with the same options
    unless you give others. One subject, one visit or some of the features are enough. FILE may
    be a folder of Parquet files, which is read a part at a time. For a fit of several assays,
    give some or all of them, as NAME=FILE.

    \b
    Examples:
      lamb-long predict results new_visits.csv
      lamb-long predict results new_visits.xlsx --out assigned.csv
    """

    def ask(fit: "ll.Fit", data: Any, **keywords: Any) -> "pd.DataFrame":
        return output.predictions(fit.predict(data, **keywords))

    _answer(results, files, tables, out, overwrite, ask)


@with_groups
def forecast(
    results: opt.Results,
    tables: opt.Tables,
    files: Visits = None,
    times: Annotated[opt.Several, opt.text("The times to forecast, for everyone.", "1,2")] = None,
    times_file: Annotated[
        Path | None,
        opt.text("Or a row for each id and time, with any exposures and covariates.", "FILE"),
    ] = None,
    features: Annotated[opt.Several, opt.text("By default all.", "A,B")] = None,
    interval: Interval = 0.95,
    out: OutFile = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Forecast each subject's measurements, with predictive intervals.

    These are research estimates, and are not validated for the care of patients.

    \b
    Examples:
      lamb-long forecast results --times 365,730
      lamb-long forecast results new_visits.csv --times-file next.csv --features bili,albumin
    """
    from ..data.reading import ReadOptions, read_table

    if (not times) == (times_file is None):
        raise typer.BadParameter("Give either --times or --times-file.")

    def ask(fit: "ll.Fit", data: Any, **keywords: Any) -> "pd.DataFrame":
        when: Any = [parsing.value(text) for text in parsing.names(times) or ()]
        if times_file is not None:
            when = read_table(times_file, ReadOptions(), fit._panel.schema.id).frame
        keywords |= {"features": parsing.names(features), "interval": interval}
        return fit.forecast(data, times=when, **keywords)

    _answer(results, files, tables, out, overwrite, ask, times_file)


@with_groups
def risk(
    results: opt.Results,
    landmark: Annotated[float, Option(metavar="TIME", help="Use the visits up to this time.")],
    horizon: Annotated[float, Option(metavar="TIME", help="Give the risk by this later time.")],
    tables: opt.Tables,
    files: Visits = None,
    interval: Interval = 0.95,
    out: OutFile = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Give each subject's chance of the event, if it has not come by the landmark.

    It needs a fit that was made with --event. These are research estimates, and are not validated
    for the care of patients.

    \b
    Example:
      lamb-long risk results new_visits.csv --landmark 2 --horizon 5
    """

    def ask(fit: "ll.Fit", data: Any, **keywords: Any) -> "pd.DataFrame":
        table = fit.risk(data, landmark=landmark, horizon=horizon, interval=interval, **keywords)
        return table.rename_axis(["id", *table.index.names[1:]]).reset_index()

    _answer(results, files, tables, out, overwrite, ask)
