"""What the factors explain, and where the subjects lie among them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from ..analysis.findings import Findings
from ..data.messages.phrases import suggestion
from ..data.outcomes.columns import read_outcomes
from ..errors import InputError, warn
from ..outcomes import first_table
from .style import DARK, LIGHT, colour, plain, some_subjects, subjects_label

MOST_POINTS, MOST_FACTORS = 5000, 15
#: Levels differ in shape too, and have other colours, so that they are not taken for clusters.
SHAPES, FIRST_COLOUR = "s^DvPX*", 8


class Shading(NamedTuple):
    """A number or the code of a level for each subject, or NaN."""

    name: str
    values: Float[np.ndarray, " N"]
    levels: tuple[str, ...]


def read_shading(fit: Findings, by: object, table: Any) -> Shading:
    """A Series by id, a column of a table, a covariate, or a feature's first measurements."""
    panel = fit.panel
    if isinstance(by, pd.Series) and table is None:
        name = "value" if by.name in (None, panel.schema.id) else str(by.name)
        table = by.rename(name).rename_axis(panel.schema.id)
        by = name
    if not isinstance(by, str):
        raise InputError("by must be a Series indexed by id, or else the name of a column.")
    if table is not None:
        outcomes = read_outcomes(panel, table, None)
        variable, doubt = first_table.read_variable(outcomes, by)
        warn([*outcomes.notes, *filter(None, [doubt])])
        return Shading(*variable[:3])
    own = {variable.name: variable for variable in first_table.fitted_covariates(panel)}
    own |= zip(
        (f.name for f in panel.schema.features), first_table.first_values(panel), strict=True
    )
    if by not in own:
        raise InputError(
            f"The fit has no feature or constant covariate {by!r}. {suggestion(by, own)} For "
            "another column, give its table too: table=..."
        )
    return Shading(*own[by][:3])


def check_pair(pair: object, count: int) -> list[int]:
    """Two factors' numbers. By default the first two, or the only one."""
    if pair is None:
        return [1, 2][:count]
    chosen = np.ravel(np.array(pair, object)).tolist()
    if len(chosen) != 2 or not all(k in range(1, count + 1) for k in chosen):
        raise InputError(f"pair must be two factors' numbers from 1 to {count}, or be left out.")
    return [int(k) for k in chosen]


def variance(ax: Axes, table: pd.DataFrame) -> None:
    """Bars for one assay, and a shaded table for several."""
    shown, rows = table.head(MOST_FACTORS), np.arange(min(len(table), MOST_FACTORS))
    if table.shape[1] == 1:
        ax.barh(rows, shown.iloc[:, 0], 0.7, color=DARK)
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.locator_params("x", nbins=4, steps=[1, 2, 5, 10])
    else:
        most = shown.max(axis=None)
        ax.imshow(shown, "Greys", vmin=0, vmax=most, aspect="auto")
        for (row, column), share in np.ndenumerate(shown.to_numpy()):
            ink = "white" if share > 0.55 * most else "black"
            ax.text(column, row, f"{share:.1%}", c=ink, ha="center", va="center", size=8)
        ax.set_xticks(range(table.shape[1]), map(plain, table.columns), rotation=35, ha="right")
    ax.set_yticks(rows, map(str, shown.index))
    some = f" (the first {len(shown)} of {len(table)})" * (len(shown) < len(table))
    ax.set(ylim=(len(rows) - 0.5, -0.5), ylabel=f"Factor{some}", xlabel="Variance explained")


def scores(ax: Axes, fit: Findings, pair: list[int], shading: Shading | None) -> list[Line2D]:
    """The subjects, coloured by cluster unless there is a shading. Gives that one's legend."""
    labels = fit.clustering.labels
    chosen = np.random.default_rng(0).permutation(some_subjects(labels, MOST_POINTS))
    x, *rest = fit.factors[0][pair].to_numpy()[chosen].T
    ax.set_xlabel(f"Factor {pair[0]}")
    if rest:
        y = rest[0]
        ax.set_ylabel(f"Factor {pair[1]}")
    else:
        y = np.random.default_rng(1).random(len(x))
        ax.set(ylabel="Spread out at random", yticks=[])
    if len(chosen) < len(labels):
        ax.set_title(subjects_label(len(chosen), len(labels)), loc="left", fontsize=9)
    size = np.clip(4000 / len(x), 4, 30)
    dots: dict[str, Any] = {"s": size, "lw": 0, "alpha": 0.8, "rasterized": len(x) > 500}
    if shading is None:
        ax.scatter(x, y, c=[colour(k + 1) for k in labels[chosen]], **dots)
        return []
    values, name = shading.values[chosen], plain(shading.name)
    groups = [
        (values == k, f"{name}: {plain(level)}", colour(FIRST_COLOUR + k), SHAPES[k % len(SHAPES)])
        for k, level in enumerate(shading.levels)
    ]
    keys = []
    for own, label, shade, shape in [*groups, (np.isnan(values), "Unknown", LIGHT, "o")]:
        if own.any():
            ax.scatter(x[own], y[own], c=shade, marker=shape, **dots)
            keys.append(Line2D([], [], c=shade, marker=shape, ls="", label=label))
    if not shading.levels and (known := ~np.isnan(values)).any():
        low, high = np.quantile(values[known], [0.02, 0.98])
        points = ax.scatter(x[known], y[known], c=values[known], vmin=low, vmax=high, **dots)
        ax.figure.colorbar(points, ax=ax, label=name, extend="both")
    return keys
