"""The methods that the accuracy study compares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from sklearn.cluster import AgglomerativeClustering, KMeans

import lamb_long as ll
from lamb_long.data import prepare
from lamb_long.datasets import Study
from lamb_long.datasets._simulation import WINDOWS
from lamb_long.inference.start import estimated_effects
from lamb_long.kernels.model.mixed_model import fit_mixed_models
from lamb_long.model.layout import effect_table, lay_out
from lamb_long.model.packing import pack
from lamb_long.runtime import compiled

from .common import LAYOUT
from .designs import Design

Job = dict[str, Any]
#: A job with no time column is what ``lamb_long.fit_cross_sectional`` runs.
CROSS_SECTIONAL: Job = {"id": None, "time": None}


def _longitudinal(design: Design, study: Study) -> Job:
    return {"data": study.data, **LAYOUT, "families": study.families, **design.options}


def _variational(design: Design, study: Study) -> Job:
    return _longitudinal(design, study) | {"method": "variational"}


def _paper_priors(design: Design, study: Study) -> Job:
    return _longitudinal(design, study) | {
        "priors": ll.Priors.paper(),
        "n_factors": 0.95,
        "fuse": False,
    }


def _two_stage(design: Design, study: Study) -> Job:
    panel = prepare(**_longitudinal(design, study))
    fits = compiled.call(fit_mixed_models, pack(panel, ll.Priors()))
    effects = estimated_effects(fits, lay_out(panel.schema))
    table = pd.DataFrame(effects, panel.ids, effect_table(panel.schema).index.rename(None))
    return {"data": table, **CROSS_SECTIONAL}


def _one_visit(which: str, design: Design, study: Study) -> Job:
    by_cell = study.data.sort_values("time").groupby(["id", "feature"])["value"]
    table = by_cell.agg(which).unstack().assign(x=study.data.groupby("id")["x"].first())
    return {"data": table, **CROSS_SECTIONAL, "covariates": ["x"], "families": study.families}


def _standardised(table: pd.DataFrame) -> Float[np.ndarray, "subjects columns"]:
    return ((table - table.mean()) / table.std()).fillna(0).to_numpy()


def _k_means(study: Study, seed: int) -> Int[np.ndarray, " subjects"]:
    """A stand-in for kml3d: k-means on every feature at every visit."""
    data = study.data
    scaled = data["time"] * WINDOWS.max() / data["time"].max()
    visit = np.abs(scaled.to_numpy()[:, None] - WINDOWS.mean(1)).argmin(1)
    table = data.assign(visit=visit).pivot_table("value", "id", ["feature", "visit"])
    model = KMeans(study.truth.nunique(), n_init=20, random_state=seed)
    return model.fit_predict(_standardised(table))


def _hierarchical(study: Study, seed: int) -> Int[np.ndarray, " subjects"]:
    """A stand-in for clusterMLD: Ward's linkage on each subject's least-squares lines."""
    data = study.data
    cell = [data["id"], data["feature"]]
    time = data["time"] - data["time"].groupby(cell).transform("mean")
    slope = (time * data["value"]).groupby(cell).sum() / (time**2).groupby(cell).sum()
    table = pd.concat([data["value"].groupby(cell).mean().unstack(), slope.unstack()], axis=1)
    return AgglomerativeClustering(study.truth.nunique()).fit_predict(_standardised(table))


#: Each turns a study into a job for ``lamb_long.fit_many``.
MODELS: dict[str, Callable[[Design, Study], Job]] = {
    "lamb_long": _longitudinal,
    "variational": _variational,
    "paper_priors": _paper_priors,
    "lamb_twostage": _two_stage,
    "lamb_first": partial(_one_visit, "first"),
    "lamb_last": partial(_one_visit, "last"),
}
#: Each is told the true number of clusters, and returns labels.
BASELINES = {"k_means": _k_means, "hierarchical": _hierarchical}
METHODS = (*MODELS, *BASELINES)
