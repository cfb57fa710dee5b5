"""The commands that work on a user's file."""

from typing import Annotated

import typer
from typer import Option

import lamb_long as ll

from . import assays, folders, output
from . import options as opt
from .groups import with_groups


@with_groups
def inspect(files: opt.Files, columns: opt.Columns, event: opt.Event, tables: opt.Tables) -> None:
    """Show how a file is understood, without fitting it.

    \b
    One row per visit, one column per feature:
      lamb-long inspect visits.csv --id id --time day --covariates age,sex
    One row per measurement:
      lamb-long inspect labs.xlsx --id id --time date --names-from test \\
          --values-from result --family admissions=poisson
    A matrix and its sample sheet:
      lamb-long inspect counts.tsv --samples sheet.tsv --id subject --time day
    Several assays:
      lamb-long inspect rna=counts.tsv protein=lfq.tsv --samples sheet.tsv \\
          --id subject --time day --exposure rna=total --transform protein=log
    """
    from ..data import DataOptions, build_panel
    from ..data.overview import overview

    data = assays.data_of(files)
    options = DataOptions(**assays.keywords(data, (), columns, tables), **event.keywords())
    typer.echo(overview(build_panel(data, options)))


@with_groups
def fit(
    files: opt.Files,
    out: opt.Out,
    columns: opt.Columns,
    event: opt.Event,
    tables: opt.Tables,
    chains: opt.Chains,
    model: opt.Model,
    overwrite: opt.Overwrite = False,
) -> None:
    """Find the clusters in a file.

    Writes fit.nc, clusters.csv (id, cluster, probability, outlier) and report.html to --out,
    with CSV tables of the markers, the cohort, the classification, the means and the factors.
    With --event there are also tables of its incidence and hazard ratios.

    \b
    Examples:
      lamb-long fit visits.csv --id id --time day --covariates age,sex --out results
      lamb-long fit visits.csv --id id --time year --event years,died --out results
      lamb-long fit labs.csv --id id --time date --names-from test --values-from result \\
          --trend spline --num-samples 2000 --checkpoint run.ckpt --out results
    """
    from ..storage.checkpoint import how_to_resume, resumable

    data = assays.data_of(files)
    keywords = assays.keywords(data, (), columns, tables) | chains.keywords() | model.keywords()
    keywords |= event.keywords()
    checkpoint = model.checkpoint and model.checkpoint.expanduser()
    with folders.prepared(out, overwrite, inputs=(*assays.inputs(data, keywords), checkpoint)):
        with resumable([checkpoint]):
            result = ll.fit(data, **keywords)
        try:
            output.write_results(result, out, overwrite)
        except OSError as error:
            if checkpoint:
                error.add_note(how_to_resume([checkpoint]))
            raise
    output.announce(result, out)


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
    saved = folders.saved_fit(results)
    with folders.prepared(out, overwrite):
        result = ll.load(saved).cut(n_clusters)
        output.write_results(result, out, overwrite)
    output.announce(result, out)
