"""``fit.plot``: figures of a fit, in which a cluster always has the same colour."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..analysis.describing.profiles import leading_markers
from ..analysis.describing.residuals import sample_means
from ..analysis.estimates import check_count
from ..analysis.event import EventFindings
from ..analysis.findings import Findings
from ..analysis.outlook import outlook
from ..analysis.refits import Stability
from ..analysis.trajectories import choose_features, reported_levels, trajectories
from ..errors import InputError, warn
from ..outcomes.association import Association
from ..outcomes.effects import Effects
from ..outcomes.survival import Survival
from ..runtime import threads
from . import checks, clusters, factors, fitted, forest, heatmap, patient
from . import event as event_plots
from . import features as feature_plots
from .canvas import Canvas, GivenAxes, NewFigure, check_panels, cluster_keys
from .style import numbers, plain

Names = str | Iterable[str] | None

N_FEATURES = 6


@threads.single_threaded_members
class Plots:
    """The plots of one fit. Each method returns a ``matplotlib.figure.Figure``.

    The figure is new unless ``ax`` gives axes to draw on, one for each of the plot's panels.
    """

    def __init__(self, fit: Findings, new_figure: NewFigure) -> None:
        self._fit, self._new = fit, new_figure

    def _keys(self) -> list[Line2D]:
        names, sizes = self._fit.cluster_index, np.bincount(self._fit.clustering.labels).tolist()
        return cluster_keys(names, zip(names, sizes, strict=True))

    def _grid(self, ax: GivenAxes, count: int) -> Canvas:
        size = (3.1, 2.6) if count > 2 else (4.6, 3.4)
        return Canvas(self._new, ax, count, size, 2 if count == 4 else 3)

    def trajectories(
        self,
        features: Names = None,
        *,
        interval: float = 0.95,
        scale: str = "observed",
        ax: GivenAxes = None,
    ) -> Figure:
        """Each cluster's mean and credible band, over the data of about 150 subjects.

        A feature with levels has a panel for each, where dots are the observed proportions.

        Parameters
        ----------
        features
            The features to show. By default, the six most important.
        interval, scale
            As in ``fit.trajectories``.
        """
        fit, schema = self._fit, self._fit.panel.schema
        names = fit.importance.index[:N_FEATURES] if features is None else features
        chosen = choose_features(schema, names)
        cells = [(k, level) for k in chosen for level in reported_levels(schema.features[k])]
        check_panels(len(cells), features is not None and len(chosen) > 1)
        table = trajectories(fit, [schema.features[k].name for k in chosen], None, interval, scale)
        table["cluster"] = table["cluster"].map(numbers(fit.cluster_index).get)
        curves, canvas = table.groupby(["feature", "level"]), self._grid(ax, len(cells))
        for panel, (k, level) in zip(canvas.axes, cells, strict=True):
            own = curves.get_group((schema.features[k].name, level))
            feature_plots.trajectory(panel, fit, k, level, own)
        return canvas.with_legend(self._keys())

    def heatmap(self, features: Names = None, *, top: int = 30, ax: Axes | None = None) -> Figure:
        """Markers by subjects, for about 400 at most, beside each cluster's effect.

        Parameters
        ----------
        features
            The features whose level and clear markers to show. By default, the ``top`` markers.
        """
        fit, schema, names = self._fit, self._fit.panel.schema, None
        if fit.clustering.n_clusters == 1:
            raise InputError(
                "There is one cluster, so it has no markers. Try fit.cut(2).plot.heatmap()."
            )
        if features is not None:
            names = [schema.features[k].name for k in choose_features(schema, features)]
        markers = leading_markers(fit.markers, check_count("top", top), names)
        if len(markers) > heatmap.MOST_ROWS:
            raise InputError(
                f"That is {len(markers):,} markers, and {heatmap.MOST_ROWS} is the most that can "
                "be read. Name fewer features, or lower top."
            )
        canvas = Canvas(self._new, ax, 1, (9, max(0.7 + 0.2 * len(markers), 2)))
        heatmap.heatmap(canvas.axes[0], fit, markers)
        return canvas.figure

    def factors(
        self,
        by: "str | pd.Series | None" = None,
        *,
        table: Any = None,
        pair: Sequence[int] | None = None,
        ax: GivenAxes = None,
    ) -> Figure:
        """The variance that each factor explains, and the subjects' scores. One ``ax`` gets those.

        Parameters
        ----------
        by, table
            What colours the subjects, if not the cluster: a Series indexed by id, a column of the
            table, or else the name of a covariate or a feature.
        pair
            The numbers of two factors. By default the first two.
        """
        fit, chosen = self._fit, factors.check_pair(pair, self._fit.posterior.n_factors)
        shading = None if by is None and table is None else factors.read_shading(fit, by, table)
        canvas = Canvas(self._new, ax, 1 if isinstance(ax, Axes) else 2, (4.3, 3.6), 2)
        if len(canvas.axes) == 2:
            factors.variance(canvas.axes[0], fit.variance_explained)
        keys = factors.scores(canvas.axes[-1], fit, chosen, shading)
        return canvas.with_legend(self._keys() if shading is None else keys)

    def check(self, features: Names = None, *, ax: GivenAxes = None) -> Figure:
        """Observed means with 95% intervals, against the fitted ones, by cluster and period.

        Parameters
        ----------
        features
            By default six: those whose trend does not fit, and then the most important.
        """
        fit, schema = self._fit, self._fit.panel.schema
        if features is None:
            ranked = choose_features(schema, fit.importance.index[:N_FEATURES])
            chosen = list(dict.fromkeys([m.position for m in fit.misfits] + ranked))[:N_FEATURES]
        else:
            chosen = choose_features(schema, features)
        table = sample_means(fit.sample, fit.cluster_index, chosen)
        groups = table.groupby(
            table.columns.intersection(["feature", "category"]).tolist(), sort=False
        )
        check_panels(len(groups), features is not None and len(chosen) > 1)
        canvas = self._grid(ax, len(groups))
        named = {schema.features[k].name: schema.features[k] for k in chosen}
        for panel, ((name, *category), own) in zip(canvas.axes, groups, strict=True):
            fitted.means(panel, fit, named[name], "".join(category), own)
        return canvas.with_legend([*self._keys(), *fitted.keys()])

    def importance(self, top: int = 20, *, ax: Axes | None = None) -> Figure:
        """The ``top`` rows of ``fit.feature_importance``, with 95% intervals."""
        table = self._fit.importance
        shown = table.head(check_count("top", top))
        canvas = Canvas(self._new, ax, 1, (7, 0.9 + 0.24 * len(shown)))
        feature_plots.importance(canvas.axes[0], shown, len(table))
        return canvas.figure

    def loadings(self, top: int = 30, *, ax: Axes | None = None) -> Figure:
        """The ``top`` random effects with the largest loadings, as a heat map."""
        table, most = self._fit.factors[1], check_count("top", top)
        canvas = Canvas(self._new, ax, 1, (6.5, 1.2 + 0.21 * min(most, len(table))))
        feature_plots.loadings(canvas.axes[0], table, most)
        return canvas.figure

    def similarity(self, *, ax: Axes | None = None) -> Figure:
        """The posterior similarity matrix ordered by cluster, for about 500 subjects at most."""
        canvas = Canvas(self._new, ax, 1, (6, 4.8))
        clusters.similarity(canvas.axes[0], self._fit)
        return canvas.with_legend(self._keys())

    def n_clusters(self, *, ax: Axes | None = None) -> Figure:
        """The posterior of the number of clusters."""
        canvas = Canvas(self._new, ax, 1, (5, 2.4))
        clusters.n_clusters(canvas.axes[0], self._fit)
        return canvas.figure

    def hierarchy(self, *, ax: GivenAxes = None) -> Figure:
        """Each cut's groups, coloured by this fit's clusters, beside ``fit.hierarchy``."""
        rows = min(len(self._fit.hierarchy), clusters.MOST_ROWS)
        canvas = Canvas(self._new, ax, 2, (4.6, 0.9 + 0.4 * rows), 2)
        clusters.cuts(canvas.axes[0], self._fit)
        clusters.merits(canvas.axes[1], self._fit)
        return canvas.with_legend(self._keys(), panel=0)

    def visits(self, *, ax: Axes | None = None) -> Figure:
        """When each subject was measured, for about 300 subjects at most."""
        if self._fit.panel.schema.time is None:
            raise InputError(
                "This fit is cross-sectional, so it has no visit times. "
                "fit.plot.trajectories() shows its data."
            )
        canvas = Canvas(self._new, ax, 1, (7, 4.2))
        clusters.visits(canvas.axes[0], self._fit)
        return canvas.with_legend(self._keys())

    def traces(self, *, ax: GivenAxes = None) -> Figure:
        """Each chain's number of clusters, largest share, concentration and log likelihood.

        For a variational fit, each start's bound.
        """
        traces = self._fit.posterior.method.traces(self._fit.posterior.draws)
        size, columns = ((4.5, 1.9), 2) if len(traces) > 1 else ((7, 2.8), 1)
        canvas = Canvas(self._new, ax, len(traces), size, columns)
        for panel, (name, values, best) in zip(canvas.axes, traces, strict=True):
            if best is None:
                clusters.trace(panel, name, values)
            else:
                clusters.bounds(panel, values, best)
        return canvas.figure

    def survival(
        self, result: Survival, *, incidence: bool | None = None, ax: Axes | None = None
    ) -> Figure:
        """The curves in a ``result`` of ``fit.survival``, above the numbers at risk.

        They rise as the cumulative ``incidence`` if that is asked for, or if events compete.
        """
        if not isinstance(result, Survival):
            raise InputError("Give fit.plot.survival the result of fit.survival(table, ...).")
        heights = 3.2, 0.2 * len(result.table)
        canvas = Canvas(self._new, ax, 2 if ax is None else 1, (6.5, (sum(heights) + 0.9) / 2))
        if ax is None:
            canvas.grid.set_height_ratios(heights)
        above = canvas.axes[0]
        below = canvas.axes[1] if ax is None else checks.axes_below(above, heights[1])
        rising = result.competing is not None if incidence is None else incidence
        checks.survival(above, result, rising)
        checks.at_risk(below, above, result)
        sizes = result.table["subjects"].items()
        return canvas.with_legend(cluster_keys(result.effects._clusters, sizes))

    def _event(self) -> EventFindings:
        if self._fit.event is None:
            raise InputError(
                "This fit has no event. Fit with event=, or plot the result of fit.survival with "
                "fit.plot.survival."
            )
        return self._fit.event

    def event(self, *, incidence: bool | None = None, ax: GivenAxes = None) -> Figure:
        """A joint fit's survival by cluster, over the Kaplan-Meier curves of those labels.

        There is a panel for each cause's ``incidence`` if that is asked for, or if causes compete.
        """
        found, k = self._event(), self._fit.clustering.n_clusters
        causes = found._event.causes
        rising = len(causes) > 1 if incidence is None else incidence
        count = len(causes) if rising else 1
        canvas = Canvas(self._new, ax, count, (6.5, 3.6) if count == 1 else (4.4, 3.4), 2)
        for c, panel in enumerate(canvas.axes):
            table, name, label = found.survival, "survival", "Probability of no event"
            if rising:
                table, name = found.incidence[found.incidence["cause"] == causes[c]], "incidence"
                label = f"Cumulative incidence of\n{plain(causes[c])}"
            event_plots.chances(panel, table, list(found._lives[c * k : (c + 1) * k]), name)
            panel.set(xlabel=plain(found._axis.label), ylabel=label)
        return canvas.with_legend([*self._keys(), *event_plots.keys(rising)])

    def hazard_ratios(self, top: int = 12, *, ax: GivenAxes = None) -> Figure:
        """For each cause of a joint fit's event, the ``top`` rows of ``fit.event.features``."""
        found, most = self._event(), check_count("top", top)
        causes = found._event.causes
        rows = min(most, len(found.features) // len(causes))
        canvas = Canvas(self._new, ax, len(causes), (4.6, 0.7 + 0.24 * rows), 2)
        for panel, cause in zip(canvas.axes, causes, strict=True):
            own = found.features[found.features["cause"] == cause]
            event_plots.ratios(panel, own.head(most), cause)
        return canvas.figure

    def patient(
        self,
        id: Any,
        data: Any = None,
        *,
        landmark: float | None = None,
        horizon: float | None = None,
        features: Names = None,
        interval: float = 0.95,
        ax: GivenAxes = None,
        **options: Any,
    ) -> Figure:
        """One subject's values and forecasts, and in a joint fit its risk of the event.

        These are research estimates, and are not validated for the care of patients.

        Parameters
        ----------
        id, data, **options
            A fitted subject, or one in ``data``, which is read as by ``fit.predict``.
        landmark, horizon
            Only visits up to the first are used. By default, the subject's last visit, and the
            end of the fitted times or follow-up.
        features
            By default the most important, in six panels with the risk.
        """
        fit, schema, event = self._fit, self._fit.panel.schema, self._fit.panel.schema.event
        usual = features is None and fit.importance.index[: N_FEATURES - bool(event)].tolist()
        chosen = choose_features(schema, usual or features)
        check_panels(len(chosen), True)
        found = outlook(fit, id, data, options, landmark, horizon, chosen, interval)
        warn(found.cautions)
        canvas = self._grid(ax, len(chosen) + bool(event))
        for panel, position in zip(canvas.axes, chosen, strict=False):
            patient.values(panel, found, fit.panel, position)
        if event:
            patient.risk(canvas.axes[-1], found, event.causes)
        return canvas.with_legend(patient.keys(found, interval), panel=0)

    def forest(self, result: Association | Survival | Effects, *, ax: Axes | None = None) -> Figure:
        """The effects in a ``result`` of ``fit.association``, ``survival`` or ``predictors``."""
        effects = result.effects if isinstance(result, Association | Survival) else result
        if not isinstance(effects, Effects):
            raise InputError(
                "Give fit.plot.forest a result of fit.association, fit.survival or fit.predictors."
            )
        rows = min(len(effects.table), forest.MOST_ROWS)
        canvas = Canvas(self._new, ax, 1, (8, 1.0 + 0.4 * max(rows, 1)))
        forest.forest(canvas.axes[0], effects)
        return canvas.with_legend(forest.keys())

    def stability(self, result: Stability, *, ax: GivenAxes = None) -> Figure:
        """The numbers of clusters, ARI and overlaps in a ``result`` of ``fit.stability``."""
        if not isinstance(result, Stability):
            raise InputError("Give fit.plot.stability the result of fit.stability().")
        canvas = Canvas(self._new, ax, 3, (3.1, 2.5), 3)
        checks.stability(canvas.axes, result)
        return canvas.figure
