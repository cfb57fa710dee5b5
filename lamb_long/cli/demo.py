"""The paper's analysis of the PBC trial, from the bundled data."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

import lamb_long as ll

from . import folders, output
from . import options as opt
from .groups import with_groups

_LANDMARK_DAY = 910


@with_groups
def demo(
    chains: opt.Chains,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the results, as fit does.")
    ] = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Cluster the patients of the Mayo Clinic PBC trial, as the paper does.

    \b
    Examples:
      lamb-long demo
      lamb-long demo --out pbc_results
    """
    visits, markers = ll.datasets.pbc(), ll.datasets.PBC_MARKERS
    with nullcontext() if out is None else folders.prepared(out, overwrite):
        typer.echo(
            f"Mayo Clinic trial in primary biliary cirrhosis: {visits['id'].nunique()} patients, "
            f"{len(visits)} visits up to day {_LANDMARK_DAY},\n"
            f"{len(markers)} markers, adjusted for age and sex.\n"
        )
        fit = ll.fit(
            visits,
            id="id",
            time="day",
            features=markers,
            covariates=["age", "sex"],
            **chains.keywords(),
        )
        survival = fit.survival(visits, time="futime", event="death", start=_LANDMARK_DAY)
        if out is not None:
            output.write_results(fit, out, overwrite, [survival])
    typer.echo(str(fit.summary()))

    means = visits.groupby("id")[markers].mean().groupby(fit.labels).mean()
    typer.echo("\nMarker means by cluster (for a binary marker, the share of a patient's visits)")
    typer.echo(means.T.to_string(float_format="{:.2f}".format))

    typer.echo(f"\nSurvival after day {_LANDMARK_DAY}, which the fit has not seen")
    typer.echo(str(survival))
    typer.echo(
        f"\nClusters in this fit: {fit.n_clusters}. The paper (Lu and Chandra) finds 2 or 3, "
        "which differ in\nhepatomegaly, spiders, edema, bilirubin and later survival."
    )
    if out is not None:
        output.list_results(out)
