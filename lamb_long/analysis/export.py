"""A fit as ArviZ holds one: a ``DataTree`` for ArviZ 1.x, ``InferenceData`` before that."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from ..data import Panel
from ..errors import InputError
from ..inference.mcmc.snapshots import at_least
from ..model.layout import family_of
from ..posterior.draws import SAMPLE, Draws
from ..posterior.fitted import Posterior
from ..posterior.marginal import subject_log_likelihood
from ..runtime import memory
from ..runtime.devices import find_again
from . import pointwise

#: ArviZ 1.x draws one panel a quantity, and refuses more than this by default.
MOST_QUANTITIES = 40
#: Importance sampling must fit the tail of its weights. A default fit stores this many states.
LEAST_STATES = 160
_FIRST = ("log_hazard_ratio", "log_hazard_sd", "residual_sd", "fixed_effect")


def import_arviz() -> ModuleType:
    """ArviZ, without the notice that 0.23 gives on import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def _compact(posterior: xr.Dataset) -> xr.Dataset:
    """The scalars, and then as many whole variables as ArviZ will plot at once."""
    sizes = {str(name): variable[0, 0].size for name, variable in posterior.items()}
    room, kept = MOST_QUANTITIES, []
    for name in sorted(sizes, key=lambda name: (posterior[name].ndim, name not in _FIRST)):
        if sizes[name] <= room:
            kept.append(name)
            room -= sizes[name]
    compact = posterior[kept]
    if omitted := [name for name in sizes if name not in kept]:
        compact.attrs["omitted"] = f"{', '.join(omitted)}: use to_arviz(full=True)"
    return compact


def _numbered(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def _by_feature(panel: Panel, values: np.ndarray) -> xr.Dataset:
    """One variable a feature, under a name that a netCDF group can hold."""
    variables, taken = {}, set(SAMPLE)
    for position, feature in enumerate(panel.schema.features):
        name = feature.name.replace("/", "_")
        while taken & (names := {name, f"{name}_measurement"}):
            name += "_"
        taken |= names
        part = values[..., panel.rows(position)]
        dims = (*SAMPLE, f"{name}_measurement")[-values.ndim :]
        variables[name] = (dims, part.astype(float if family_of(feature).continuous else int))
    return _numbered(xr.Dataset(variables))


def _ids(panel: Panel) -> np.ndarray:
    ids = panel.ids.to_numpy(copy=True)
    return ids if ids.dtype.kind in "iuf" else np.array([str(id) for id in panel.ids], object)


def _by_measurement(panel: Panel, draws: Draws) -> xr.Dataset:
    values, ids = pointwise.log_likelihood(panel, draws), _ids(panel)
    names = np.array([feature.name for feature in panel.schema.features], object)
    about = {"subject": ids[panel.subject], "feature": names[panel.feature], "time": panel.time}
    dataset = _numbered(xr.Dataset({"value": ((*SAMPLE, "measurement"), values)}))
    return dataset.assign_coords({k: ("measurement", v.copy()) for k, v in about.items()})


def _by_subject(posterior: Posterior) -> xr.Dataset:
    panel, count = posterior.panel, max(posterior.draws.snapshots.sizes["snapshot"], LEAST_STATES)
    needed = 8 * count * (2 * len(panel.ids) + 4 * int(panel.counts.max()))
    memory.require(needed, "The log likelihood by subject", "Fit a sample of the subjects.")
    device = find_again(posterior.device)
    values = subject_log_likelihood(posterior, at_least(posterior, LEAST_STATES, [device]))
    values = values.reshape(posterior.draws.posterior.sizes["chain"], -1, len(panel.ids))
    dataset = _numbered(xr.Dataset({"value": ((*SAMPLE, "subject"), values)}))
    return dataset.assign_coords(subject=_ids(panel))


def _thinned(group: xr.Dataset, count: int) -> xr.Dataset:
    """ArviZ divides the posterior's effective size by the log likelihood's number of draws."""
    if "draw" not in group.dims:
        return group
    chosen = np.linspace(group.sizes["draw"] - 1, 0, count, endpoint=False)[::-1].astype(int)
    return group.isel(draw=chosen).assign_coords(draw=np.arange(count))


def _unit(posterior: Posterior, asked: bool | str) -> str | None:
    """What the log likelihood is by, if it is asked for."""
    if isinstance(asked, str):
        if asked not in ("subject", "measurement"):
            raise InputError(
                f"log_likelihood must be True, False, 'subject' or 'measurement', not {asked!r}."
            )
        return asked
    kept = "random_effects" in posterior.draws.subject_draws
    repeated = posterior.panel.schema.time is not None
    return ("measurement" if kept and repeated else "subject") if asked else None


def to_arviz(posterior: Posterior, full: bool, log_likelihood: bool | str, predictive: bool) -> Any:
    """Copy the draws into the container that the installed ArviZ takes."""
    panel, draws, seed = posterior.panel, posterior.draws, posterior.settings.seed
    own = draws.method.arviz_groups(draws.posterior if full else _compact(draws.posterior), draws)
    groups = {name: group.copy(deep=True) for name, group in own.items()}
    if unmixed := posterior.diagnostics.unmixed:
        groups["posterior"].attrs["unmixed"] = "; ".join(unmixed)
    features = [feature for feature in panel.schema.features if feature.transform.kind != "none"]
    if features:  # Their effects and residual sds are on these scales.
        groups["posterior"].attrs["scales"] = "; ".join(
            f"{f.name}: {f.transform}" for f in features
        )
    if (unit := _unit(posterior, log_likelihood)) == "measurement":
        groups["log_likelihood"] = _by_measurement(panel, draws)
    elif unit == "subject":
        values = _by_subject(posterior)
        groups = {name: _thinned(group, values.sizes["draw"]) for name, group in groups.items()}
        groups["log_likelihood"] = values
    if predictive:
        groups["posterior_predictive"] = _by_feature(panel, pointwise.replicate(panel, draws, seed))
        groups["observed_data"] = _by_feature(panel, panel.value)
    for group in groups.values():
        group.attrs["inference_library"] = "lamb_long"
    az = import_arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
