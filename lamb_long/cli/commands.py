"""The commands that work on a user's file.

Each declares its options for Typer, and reads the shared ones back from the context.
"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Context, Option

import lamb_long as ll

from . import options as opt
from . import output


def inspect(
    context: Context,
    file: opt.File,
    id: opt.Id,
    time: opt.Time,
    features: opt.Features = None,
    names_from: opt.NamesFrom = None,
    values_from: opt.ValuesFrom = None,
    covariates: opt.Covariates = None,
    family: opt.Family = None,
    trend: opt.Trend = None,
    trials: opt.Trials = None,
    exposure: opt.Exposure = None,
    transform: opt.Transform = None,
    limits: opt.Limits = None,
    volatility: opt.Volatility = None,
    subjects: opt.Subjects = None,
    time_origin: opt.TimeOrigin = None,
    date_format: opt.DateFormat = None,
    sep: opt.Sep = None,
    decimal: opt.Decimal = None,
    thousands: opt.Thousands = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    subjects_sheet: opt.SubjectsSheet = None,
    skip_rows: opt.SkipRows = None,
    na_values: opt.NaValues = None,
) -> None:
    """Show how a file is understood, without fitting it.

    \b
    One row per visit, one column per feature:
      lamb-long inspect visits.csv --id id --time day --covariates age,sex
    One row per measurement:
      lamb-long inspect labs.xlsx --id id --time date --names-from test \\
          --values-from result --family admissions=poisson
    """
    from ..data import prepare
    from ..data.overview import overview

    typer.echo(overview(prepare(file, **opt.data_keywords(context.params))))


def fit(
    context: Context,
    file: opt.File,
    id: opt.Id,
    time: opt.Time,
    out: opt.Out,
    overwrite: opt.Overwrite = False,
    features: opt.Features = None,
    names_from: opt.NamesFrom = None,
    values_from: opt.ValuesFrom = None,
    covariates: opt.Covariates = None,
    family: opt.Family = None,
    trend: opt.Trend = None,
    trials: opt.Trials = None,
    exposure: opt.Exposure = None,
    transform: opt.Transform = None,
    limits: opt.Limits = None,
    volatility: opt.Volatility = None,
    subjects: opt.Subjects = None,
    time_origin: opt.TimeOrigin = None,
    date_format: opt.DateFormat = None,
    sep: opt.Sep = None,
    decimal: opt.Decimal = None,
    thousands: opt.Thousands = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    subjects_sheet: opt.SubjectsSheet = None,
    skip_rows: opt.SkipRows = None,
    na_values: opt.NaValues = None,
    seed: opt.Seed = None,
    num_chains: opt.NumChains = None,
    num_warmup: opt.NumWarmup = None,
    num_samples: opt.NumSamples = None,
    thin: Annotated[int | None, Option(metavar="COUNT", help="Sweeps per kept draw.")] = None,
    n_factors: Annotated[
        str | None, Option(metavar="VALUE", help="auto, a count, or a share such as 0.95.")
    ] = None,
    max_clusters: Annotated[
        int | None, Option(metavar="COUNT", help="The cap on the number of mixture components.")
    ] = None,
    n_clusters: opt.NClusters = None,
    fuse: Annotated[
        bool | None,
        Option(
            "--fuse/--no-fuse",
            help="Join components that no valley separates (the default).",
            show_default=False,
        ),
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Such as concentration=10,10; or just: paper."),
    ] = None,
    device: Annotated[str | None, Option(metavar="NAME", help="cpu or gpu.")] = None,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Save progress here, and resume from it.")
    ] = None,
    progress: opt.Progress = True,
) -> None:
    """Find the clusters in a file.

    Writes fit.nc, clusters.csv (id, cluster, probability, outlier) and report.html to --out.

    \b
    Examples:
      lamb-long fit visits.csv --id id --time day --covariates age,sex --out results
      lamb-long fit labs.csv --id id --time date --names-from test --values-from result \\
          --trend spline --num-samples 2000 --checkpoint run.ckpt --out results
    """
    keywords = opt.data_keywords(context.params) | opt.sampling_keywords(context.params)
    with output.results_folder(out, overwrite):
        result = ll.fit(file, **keywords)
        output.write_results(result, out, overwrite)
    typer.echo(str(result.summary()))
    typer.echo(f"\nWrote {', '.join(output.RESULTS)} to {out}")


def _saved(results: Path) -> Path:
    saved = results / output.FIT if results.is_dir() else results
    if not saved.is_file():
        raise ll.InputError(f"There is no fit at {saved}. Give the --out folder of lamb-long fit.")
    return saved


def cut(
    results: opt.Results,
    n_clusters: Annotated[int, Option(metavar="COUNT", help="The number of clusters wanted.")],
    out: opt.Out,
    overwrite: opt.Overwrite = False,
) -> None:
    """Cut an earlier fit into another number of clusters, without sampling again.

    \b
    Example:
      lamb-long cut results --n-clusters 3 --out three
    """
    saved = _saved(results)
    with output.results_folder(out, overwrite):
        result = ll.load(saved).cut(n_clusters)
        output.write_results(result, out, overwrite)
    typer.echo(str(result.summary()))
    typer.echo(f"\nWrote {', '.join(output.RESULTS)} to {out}")


def predict(
    context: Context,
    results: opt.Results,
    file: opt.File,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the CSV here, not to the screen.")
    ] = None,
    overwrite: opt.Overwrite = False,
    subjects: opt.Subjects = None,
    sep: opt.Sep = None,
    decimal: opt.Decimal = None,
    thousands: opt.Thousands = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    subjects_sheet: opt.SubjectsSheet = None,
    skip_rows: opt.SkipRows = None,
    na_values: opt.NaValues = None,
) -> None:
    """Assign new subjects to the clusters of an earlier fit.

    FILE has the layout and the column names of the fitted data. One subject, one visit or some
    of the features are enough.

    \b
    Examples:
      lamb-long predict results new_visits.csv
      lamb-long predict results new_visits.xlsx --out assigned.csv
    """
    saved = _saved(results)
    if out is not None:
        output.check_file(out, overwrite, inputs=(saved, file, subjects))
    read_options = opt.read_keywords(context.params)
    membership = ll.load(saved).predict(file, subjects=subjects, read_options=read_options)
    text = output.to_csv(output.predictions(membership))
    if out is None:
        typer.echo(text, nl=False)
    else:
        output.write_text(out, text)
        typer.echo(f"Wrote {out}")
