"""The commands that group an earlier fit's subjects in other ways, without sampling again."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import lamb_long as ll

from . import folders, output
from . import options as opt
from .groups import with_groups


def groupings(
    results: opt.Results,
    choose: Annotated[int | None, opt.text("Write this grouping to --out.", "NUMBER")] = None,
    out: Annotated[Path | None, opt.text("The folder for the chosen grouping.", "DIR")] = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """List distinct ways to group an earlier fit's subjects, or write one of them.

    \b
    Examples:
      lamb-long groupings results
      lamb-long groupings results --choose 2 --out second
    """
    if (choose is None) != (out is None):
        raise typer.BadParameter("Give both --choose and --out, or neither to see the list.")
    saved = folders.saved_fit(results)
    if choose is None or out is None:
        from ..report.groupings import groupings_text

        typer.echo(groupings_text(ll.load(saved)._findings))
        typer.echo("\nAdd --choose NUMBER --out DIR to write one of them as a fit.")
        return
    with folders.prepared(out, overwrite):
        fit = ll.load(saved)
        count = len(fit._findings._rivals)
        if not 1 <= choose <= count:
            raise ll.InputError(
                f"There is no grouping {choose}. Give --choose a number from 1 to {count}, or "
                "leave out --choose and --out to see the list."
            )
        result = fit.grouping(choose)
        output.write_results(result, out, overwrite)
    output.announce(result, out)


@with_groups
def guided(
    results: opt.Results,
    file: opt.File,
    group: Annotated[str, Option(metavar="COLUMN", help="The column of known groups.")],
    out: opt.Out,
    reading: opt.Reading,
    overwrite: opt.Overwrite = False,
) -> None:
    """Group an earlier fit's subjects as some subjects' known groups suggest.

    FILE has the fit's id column, and the groups of two or more members of each. Subjects who are
    absent from it, or whose cell is empty, are placed by their measurements.

    \b
    Example:
      lamb-long guided results known.csv --group diagnosis --out guided
    """
    from ..data.outcomes.columns import read_outcomes
    from ..outcomes.known import known_groups

    saved = folders.saved_fit(results)
    with folders.prepared(out, overwrite, inputs=[file]):
        fit = ll.load(saved)
        table = read_outcomes(fit._panel, file, reading.read_options())
        result = fit.guided(known_groups(table, group))
        output.write_results(result, out, overwrite)
    output.announce(result, out)
