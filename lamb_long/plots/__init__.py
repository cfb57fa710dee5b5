"""``fit.plot``: figures of a fit, in which a cluster always has the same colour."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from ..analysis.estimates import check_count
from ..analysis.findings import Findings
from ..analysis.refits import Stability
from ..analysis.trajectories import choose_features, reported_levels, trajectories
from ..errors import InputError
from ..outcomes.association import Association
from ..outcomes.effects import Effects
from ..outcomes.survival import Survival
from . import checks, clusters, forest
from . import features as feature_plots
from .style import NewFigure, cluster_legend, numbers, panels

_N_FEATURES, _MOST_PANELS = 6, 60


class Plots:
    """The plots of one fit. Each method returns a new ``matplotlib.figure.Figure``."""

    def __init__(self, fit: Findings, new_figure: NewFigure) -> None:
        self._fit, self._new = fit, new_figure

    def _with_legend(self, figure: Figure) -> Figure:
        names, sizes = self._fit.cluster_index, np.bincount(self._fit.clustering.labels).tolist()
        cluster_legend(figure, names, zip(names, sizes, strict=True))
        return figure

    def trajectories(
        self, features: str | Iterable[str] | None = None, *, interval: float = 0.95
    ) -> Figure:
        """Each cluster's mean and credible band, over the data of about 150 subjects.

        A feature with levels has a panel for each, where dots are the observed proportions.

        Parameters
        ----------
        features
            The features to show. By default, the six most important.
        interval
            The probability within each band.
        """
        fit, schema = self._fit, self._fit.panel.schema
        names = fit.importance.index[:_N_FEATURES] if features is None else features
        chosen = choose_features(schema, names)
        cells = [(k, level) for k in chosen for level in reported_levels(schema.features[k])]
        if features is not None and len(chosen) > 1 and len(cells) > _MOST_PANELS:
            raise InputError(
                f"These features need {len(cells):,} panels, and {_MOST_PANELS} is the most that "
                "can be read. Plot a few at a time."
            )
        names = [schema.features[k].name for k in chosen]
        table = trajectories(fit, names, None, interval)
        table["cluster"] = table["cluster"].map(numbers(fit.cluster_index).get)
        curves = table.groupby(["feature", "level"])
        size = (3.1, 2.6) if len(cells) > 2 else (4.6, 3.4)
        figure, axes = panels(self._new, len(cells), size, 2 if len(cells) == 4 else 3)
        for ax, (k, level) in zip(axes, cells, strict=True):
            own = curves.get_group((schema.features[k].name, level))
            feature_plots.trajectory(ax, fit, k, level, own)
        return self._with_legend(figure)

    def importance(self, top: int = 20) -> Figure:
        """The ``top`` rows of ``fit.feature_importance``, with 95% intervals."""
        table = self._fit.importance
        shown = table.head(check_count("top", top))
        figure, (ax,) = panels(self._new, 1, (7, 0.9 + 0.24 * len(shown)))
        feature_plots.importance(ax, shown, len(table))
        return figure

    def loadings(self, top: int = 30) -> Figure:
        """The ``top`` random effects with the largest loadings, as a heat map."""
        table, most = self._fit.factors[1], check_count("top", top)
        figure, (ax,) = panels(self._new, 1, (6.5, 1.2 + 0.21 * min(most, len(table))))
        feature_plots.loadings(ax, table, most)
        return figure

    def similarity(self) -> Figure:
        """The posterior similarity matrix ordered by cluster, for about 500 subjects at most."""
        figure, (ax,) = panels(self._new, 1, (6, 4.8))
        clusters.similarity(ax, self._fit)
        return self._with_legend(figure)

    def n_clusters(self) -> Figure:
        """The posterior of the number of clusters."""
        figure, (ax,) = panels(self._new, 1, (5, 2.4))
        clusters.n_clusters(ax, self._fit)
        return figure

    def hierarchy(self) -> Figure:
        """Each cut's groups, coloured by this fit's clusters, beside ``fit.hierarchy``."""
        rows = len(self._fit.hierarchy)
        figure, axes = panels(self._new, 2, (4.6, 0.9 + 0.4 * min(rows, clusters.MOST_ROWS)), 2)
        clusters.cuts(axes[0], self._fit)
        clusters.merits(axes[1], self._fit)
        return self._with_legend(figure)

    def visits(self) -> Figure:
        """When each subject was measured, for about 300 subjects at most."""
        if self._fit.panel.schema.time is None:
            raise InputError(
                "This fit is cross-sectional, so it has no visit times. "
                "fit.plot.trajectories() shows its data."
            )
        figure, (ax,) = panels(self._new, 1, (7, 4.2))
        clusters.visits(ax, self._fit)
        return self._with_legend(figure)

    def traces(self) -> Figure:
        """Each chain's number of clusters, largest share, concentration and log likelihood.

        For a variational fit, each start's bound.
        """
        traces = self._fit.posterior.method.traces(self._fit.posterior.draws)
        size, columns = ((4.5, 1.9), 2) if len(traces) > 1 else ((7, 2.8), 1)
        figure, axes = panels(self._new, len(traces), size, columns)
        for ax, (name, values, best) in zip(axes, traces, strict=True):
            if best is None:
                clusters.trace(ax, name, values)
            else:
                clusters.bounds(ax, values, best)
        return figure

    def survival(self, result: Survival, *, incidence: bool | None = None) -> Figure:
        """The curves in a ``result`` of ``fit.survival``, above the numbers at risk.

        They rise as the cumulative ``incidence`` if that is asked for, or if events compete.
        """
        if not isinstance(result, Survival):
            raise InputError("Give fit.plot.survival the result of fit.survival(table, ...).")
        heights = 3.2, 0.2 * len(result.table)
        figure, (ax, below) = panels(self._new, 2, (6.5, (sum(heights) + 0.9) / 2))
        figure.axes[0].get_gridspec().set_height_ratios(heights)  # type: ignore[union-attr]
        checks.survival(
            ax, result, result.competing is not None if incidence is None else incidence
        )
        checks.at_risk(below, ax, result)
        cluster_legend(figure, result.effects._clusters, result.table["subjects"].items())
        return figure

    def forest(self, result: Association | Survival | Effects) -> Figure:
        """The effects in a ``result`` of ``fit.association``, ``survival`` or ``predictors``."""
        effects = result.effects if isinstance(result, Association | Survival) else result
        if not isinstance(effects, Effects):
            raise InputError(
                "Give fit.plot.forest a result of fit.association, fit.survival or fit.predictors."
            )
        rows = min(len(effects.table), forest.MOST_ROWS)
        figure, (ax,) = panels(self._new, 1, (8, 1.0 + 0.4 * max(rows, 1)))
        forest.forest(ax, effects)
        return figure

    def stability(self, result: Stability) -> Figure:
        """The numbers of clusters, ARI and overlaps in a ``result`` of ``fit.stability``."""
        if not isinstance(result, Stability):
            raise InputError("Give fit.plot.stability the result of fit.stability().")
        figure, axes = panels(self._new, 3, (3.1, 2.5), 3)
        checks.stability(axes, result)
        return figure
