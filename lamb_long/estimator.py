"""The model as a scikit-learn estimator."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from . import api
from .data import prepare_new
from .data.panel.arrays import left_out
from .errors import InputError, warn
from .posterior.new_scores import new_scores

_ID, _TIME = "subject", "time"


class LambLong(ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin, BaseEstimator):
    """Bayesian clustering of arrays, for scikit-learn's pipelines.

    ``X`` is an array or a data frame of subjects by features, or an array of subjects by times by
    features. NaN marks a gap. An array's features are called "x0", "x1" and so on. A subject who is
    left out, as for having no value, gets a warning, the label -1 and rows of NaN.

    Parameters
    ----------
    n_clusters, n_factors
        As in ``lamb_long.fit``. By default both are found.
    times
        A number for each place along the second axis of a 3-D array; by default 0, 1, 2, ...
    options
        A dict of further arguments for ``lamb_long.fit``, such as ``{"trend": "spline"}``.
    random_state
        An integer is the ``seed`` of ``lamb_long.fit``. None or a ``RandomState`` draws one.

    Attributes
    ----------
    labels_
        Each subject's cluster, numbered from 0, largest first: ``fit_.labels`` less 1.
    n_clusters_
        The number of clusters.
    fit_
        The ``Fit``. Its ids are a frame's index, if that is unique, or else positions from 0.

    Examples
    --------
    >>> import lamb_long as ll
    >>> model = ll.LambLong(times=[0, 7, 28], random_state=0)
    >>> labels = model.fit_predict(values)  # doctest: +SKIP
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        n_factors: int | float | str = "auto",
        times: ArrayLike | None = None,
        options: Mapping[str, Any] | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_factors = n_factors
        self.times = times
        self.options = options
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the clusters. ``y`` is ignored."""
        table, ids = self._table(X, reset=True)
        seed: Any = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        own: dict[str, Any] = {"n_clusters": self.n_clusters, "n_factors": self.n_factors}
        own["seed"] = int(seed)
        own |= {"id": None, "time": None} if self._times is None else {"id": _ID, "time": _TIME}
        if not isinstance(self.options, Mapping | None):
            raise InputError("options must be a dict, such as {'trend': 'spline'}.")
        options = {"progress": False, **(self.options or {})}
        if taken := sorted(options.keys() & own.keys()):
            raise InputError(
                f"Remove {taken[0]!r} from options. X gives the subjects, and LambLong has its own "
                "n_clusters, n_factors, times and random_state."
            )
        self.fit_ = api.fit(table, **own, **options)
        self.labels_ = self.fit_.labels.reindex(ids, fill_value=0).to_numpy(np.int64) - 1
        self.n_clusters_, self._n_features_out = self.fit_.n_clusters, self.fit_.n_factors
        return self

    def predict_proba(self, X: Any) -> Float[np.ndarray, "N K"]:
        """Each subject's probability of each cluster, as ``Fit.predict`` gives it."""
        table, ids = self._table(X, reset=False)
        return self.fit_.predict(table).reindex(ids).to_numpy(copy=True)

    def predict(self, X: Any) -> Int[np.ndarray, " N"]:
        """Each subject's likeliest cluster. A doubtful one's may differ from ``labels_``."""
        probability = self.predict_proba(X)
        return np.where(np.isnan(probability[:, 0]), -1, probability.argmax(1))

    def transform(self, X: Any) -> Float[np.ndarray, "N d"]:
        """Each subject's factor scores, on the axes of ``fit_.factor_scores``."""
        table, ids = self._table(X, reset=False)
        panel = prepare_new(self.fit_._panel.schema, table)
        warn([*panel.cautions, *left_out(panel.excluded)])
        scores = pd.DataFrame(new_scores(self.fit_._clustering, panel), panel.ids)
        return scores.reindex(ids).to_numpy(copy=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def _table(self, X: Any, reset: bool) -> tuple[pd.DataFrame, pd.Index]:
        """What ``lamb_long.fit`` takes, and the subjects' ids in the order of ``X``."""
        if reset:
            self.__dict__.pop("fit_", None)
        else:
            check_is_fitted(self)
        if not isinstance(X, pd.DataFrame) and hasattr(X, "columns") and hasattr(X, "to_pandas"):
            X = X.to_pandas()
        if np.ma.isMaskedArray(X):
            X = np.ma.filled(X.astype(float), np.nan)
        shape = X.shape if hasattr(X, "shape") else np.asarray(X).shape
        self._check_times(shape, reset)
        if isinstance(X, pd.DataFrame):  # Its columns keep their types, such as categories.
            validate_data(self, X, reset=reset, skip_check_array=True)
            ids = X.index
            if ids.nlevels > 1 or not ids.is_unique or ids.hasnans:
                ids = pd.RangeIndex(len(X))
            return X.set_axis(ids).set_axis(self._names(), axis=1), ids
        rows = X if self._times is None else np.asarray(X).reshape(-1, shape[2])
        values = validate_data(
            self, rows, reset=reset, ensure_all_finite="allow-nan", ensure_min_samples=1 + reset
        )
        table, ids = pd.DataFrame(values, columns=self._names()), pd.RangeIndex(shape[0])
        if self._times is not None:
            keys = {_ID: np.repeat(ids, shape[1]), _TIME: np.tile(self._times, shape[0])}
            table = pd.concat([pd.DataFrame(keys), table], axis=1)
        return table, ids

    def _names(self) -> list[str]:
        return list(
            getattr(self, "feature_names_in_", map("x{}".format, range(self.n_features_in_)))
        )

    def _check_times(self, shape: tuple[int, ...], reset: bool) -> None:
        """Keep the times of a 3-D array, and hold later arrays to them."""
        count = shape[1] if len(shape) == 3 else None
        if reset:
            self._times = None if count is None else np.arange(count)
            if self.times is not None:
                self._times = np.asarray(self.times)
                if self._times.ndim != 1 or self._times.dtype.kind not in "iuf":
                    raise InputError("times must be a list of numbers, such as [0, 7, 28].")
        expected = None if self._times is None else len(self._times)
        if count != expected or len(shape) > 3:
            wanted = "subjects by features"
            if expected is not None or reset:
                wanted = (
                    f"subjects by {'' if expected is None else f'{expected} '}times by features"
                )
            raise InputError(
                f"X has the shape {shape}, but must be {wanted}"
                f"{'' if reset else ', as in the fit'}. Write NaN for a gap."
            )
