"""The methods of ``Fit`` that look ahead for single subjects."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..analysis import forecasts, risks
from ..analysis.findings import Findings
from ..analysis.histories import read_histories
from ..errors import warn
from .assays import with_assay


class Prognosis:
    """Research estimates, which are not validated for the care of patients."""

    _findings: Findings

    def forecast(
        self,
        data: Any = None,
        *,
        times: ArrayLike | pd.DataFrame,
        features: str | Iterable[str] | None = None,
        interval: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """What each subject would measure at these times, even in features that it lacks.

        Parameters
        ----------
        data, **options
            The subjects' measurements so far, as in ``predict``. By default the fitted subjects'.
        times
            Numbers on the fit's clock. Or a table with a row for each id and time, which may also
            give exposures, trials and the covariates that change in time. Otherwise those are the
            subject's median and its last value.
        features
            By default, all.
        interval
            The chance that a measurement falls between ``lower`` and ``upper``.

        Returns
        -------
        pandas.DataFrame
            ``id``, ``feature``, ``time``, ``mean``, ``lower`` and ``upper``, in the data's units.
            A logged feature's mean is geometric. A feature with levels has a row for each
            ``level``, with its probability and that probability's interval. Counts add their
            trials or exposure, ``size``, and several assays ``assay``.
        """
        fit = self._findings
        panel, cautions = read_histories(fit.panel, data, options)
        answer = forecasts.forecast(fit.clustering, panel, times, features, interval)
        warn([*cautions, *answer.cautions])
        return with_assay(answer.table, fit.panel.schema)

    def risk(
        self,
        data: Any = None,
        *,
        landmark: float,
        horizon: float,
        interval: float = 0.95,
        **options: Any,
    ) -> pd.DataFrame:
        """The chance of a joint fit's event by the horizon, if it has not come by the landmark.

        Parameters
        ----------
        data, **options
            As in ``predict``. Visits after the landmark are not used, nor is any follow-up. By
            default the fitted subjects, but for those whose event came by the landmark.
        landmark, horizon
            Two times on the fit's clock.
        interval
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        pandas.DataFrame
            By id, and by ``cause`` if causes compete: ``risk``, ``lower`` and ``upper``. The
            interval has the doubt about the subject's own factors, and about the parameters.
        """
        fit = self._findings
        risks.check_window(fit.panel.schema, landmark, horizon)
        panel, cautions = read_histories(fit.panel, data, options)
        answer = risks.risk(fit.clustering, panel, landmark, horizon, interval)
        warn([*cautions, *answer.cautions])
        return answer.table
