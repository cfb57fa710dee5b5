"""Write a fit into an AnnData, where scanpy looks for clusters, embeddings and loadings."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...data import Panel, Schema
from ...data.messages.phrases import counted, quoted, suggestion
from ...data.panel.schema import qualified
from ...data.parsing.ids import id_key
from ...data.reading.annotated import is_annotated
from ...data.table import tidy
from ...errors import InputError
from ...model.layout import effect_table
from ..findings import Findings


def _row_numbers(keys: list[str]) -> bool:
    return keys == [str(k) for k in range(len(keys))]


def _row_ids(panel: Panel, obs: pd.DataFrame, column: str | None) -> list[str]:
    """Each row's subject as text: from the column given, the fit's id column, or the index."""
    name = panel.schema.id if column is None else column
    columns = {tidy(label): label for label in obs.columns}
    if name is not None and tidy(name) in columns:
        return [
            "" if pd.isna(value) is True else id_key(value) for value in obs[columns[tidy(name)]]
        ]
    named = name is not None and tidy(obs.index.name) == tidy(name)
    if column is not None and not named:
        raise InputError(f"adata.obs has no column {column!r}. {suggestion(str(column), columns)}")
    keys, fitted = list(map(id_key, obs.index)), list(map(id_key, panel.ids))
    if not named and _row_numbers(keys) and (name is not None or keys != fitted):
        raise InputError(
            "The names of adata's rows are only their numbers, which need not be the fit's ids. "
            "Put each row's subject in a column of adata.obs, and name that with id=."
        )
    return keys


def _subjects(
    panel: Panel, obs: pd.DataFrame, column: str | None
) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """Each row's subject, or -1, and cautions about what did not match."""
    keys = _row_ids(panel, obs, column)
    position = {id_key(value): k for k, value in enumerate(panel.ids)}
    subject, cautions = np.array([position.get(key, -1) for key in keys], int), []
    if not (subject >= 0).any():
        raise InputError(
            f"No row of adata ({quoted(keys, 3)}) is a subject of the fit ({quoted(panel.ids, 3)})."
            " Name the column of adata.obs that has the fit's ids, with id=."
        )
    if (others := subject < 0).any():
        cautions.append(
            f"Values are missing for {counted(int(others.sum()), 'row')} of adata with no "
            f"subject in the fit: {quoted(obs.index[others])}."
        )
    if len(absent := panel.ids.delete(np.unique(subject[~others]))):
        cautions.append(
            f"adata has no row for {counted(len(absent), 'subject')}: {quoted(absent)}."
        )
    return subject, cautions


def _of_one_assay(effects: pd.DataFrame, schema: Schema, names: pd.Index) -> pd.DataFrame:
    """The effects with their variable's name as ``key``; of the assay that matches best, if any."""
    choices = [effects.assign(key=effects["predictor"].map(tidy))]
    for prefix in (qualified(assay.name, "") for assay in schema.assays):
        own = effects[effects["feature"].str.startswith(prefix)]
        choices.append(own.assign(key=own["predictor"].str.removeprefix(prefix).map(tidy)))
    found = [own["key"].isin(names) for own in choices]
    merits = [(each.sum(), each.mean()) for each in found]
    if merits.count(best := max(merits)) > 1 and best[0]:
        raise InputError(
            "adata's variables are those of several assays of the fit. Write their assay before "
            f"each name, as in {effects['feature'].iloc[0]!r}."
        )
    return choices[merits.index(best)]


def _loadings(fit: Findings, variables: pd.Index) -> tuple[dict[str, np.ndarray], list[str]]:
    """Variables by factors for each term of the trends, and cautions about what did not match."""
    effects, names = effect_table(fit.panel.schema), pd.Index(list(map(tidy, variables)))
    effects = _of_one_assay(effects.assign(row=range(len(effects))), fit.panel.schema, names)
    if len(twice := names[names.duplicated() & names.isin(effects["key"])]):
        raise InputError(
            f"adata has several variables called {quoted(twice.unique())}, so their loadings "
            "cannot be placed. Keep the one that was fitted, or rename the others."
        )
    values, found = fit.factors[1].to_numpy(), {}
    for term, part in effects[effects["key"].isin(names)].groupby("term", sort=False):
        found[term] = pd.DataFrame(values[part["row"]], part["key"]).reindex(names).to_numpy()
    absent = effects["feature"][~effects["key"].isin(names)].unique()
    caution = f"adata has no variable for the loadings of {quoted(absent)}."
    return found, [caution] * bool(len(absent))


def annotate(fit: Findings, adata: Any, key: str, column: str | None) -> list[str]:
    """Change ``adata`` in place, or not at all if anything is refused. Returns cautions."""
    if not is_annotated(adata):
        raise InputError(f"annotate needs an AnnData, not a {type(adata).__name__}.")
    if not isinstance(key, str) or not key or "/" in key:
        raise InputError(f"key must be a name without a slash, such as 'lamb', not {key!r}.")
    subject, cautions = _subjects(fit.panel, adata.obs, column)
    loadings, unplaced = _loadings(fit, adata.var_names)
    labels, membership = fit.clustering.labels, fit.clustering.membership
    names = list(map(str, fit.cluster_index))
    results = {
        "params": {"n_clusters": len(names), "n_factors": fit.posterior.n_factors},
        "variance_explained": fit.variance_explained.rename(index=str),
    }
    if len(names) > 1:
        results["markers"] = fit.markers.table(pd.Index(names), 0.95)

    def by_row(values: np.ndarray) -> np.ndarray:
        return np.vstack([values, np.full(values.shape[1], np.nan)])[subject]

    if adata.is_view:
        raise InputError("adata is a view of another AnnData. Annotate that, or adata.copy().")
    adata.obs[key] = pd.Categorical.from_codes(np.append(labels, -1)[subject], names)
    adata.obs[f"{key}_probability"] = by_row(np.take_along_axis(membership, labels[:, None], 1))[
        :, 0
    ]
    adata.obsm[f"X_{key}"] = by_row(fit.factors[0].to_numpy())
    adata.obsm[f"{key}_membership"] = by_row(membership)
    for name in [name for name in adata.varm if name.startswith(f"{key}_loadings")]:
        del adata.varm[name]
    for term, values in loadings.items():
        adata.varm[f"{key}_loadings" + f"_{term}" * (term != "level")] = values
    adata.uns[key] = results
    adata.uns.pop(f"{key}_colors", None)  # scanpy's, for the clusters of an earlier fit
    return cautions + unplaced
