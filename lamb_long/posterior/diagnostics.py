"""Whether the chains can be trusted, and plain words for when they cannot."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..options import MOST_THIN, Settings
from ..runtime.machine import count_cores
from ..stats.agreement import adjusted_rand_score
from ..stats.convergence import geweke, r_hat_and_ess
from .draws import Draws
from .evidence import LEAST_AGREEMENT
from .partition import median_count, point_estimate
from .settling import SETTLED_AGREEMENT, Settling

MOST_R_HAT = 1.05
LEAST_ESS = 100
#: Of a subject's probability, between two halves of the chains.
MOST_SHIFT = 0.1
LEAST_ACCEPTANCE = 0.1
#: A slow chain can keep to one partition for a whole short try. From this thinning it is stuck.
STUCK_THIN = 4
GEWEKE_LIMIT, MOST_GEWEKE_SHARE = 3.0, 0.25
LEAST_DRAWS = 20
QUANTITIES_AT_ONCE, MOST_THREADS = 32, 4
#: In Monte Carlo standard errors, for each value of ``until``.
CLOSE_CALL, CLOSE_CALL_OF_ALL = 1.5, 2.5
#: In the ArviZ export, but not checked on each fit: the most numerous quantities, and the number of
#: components, which are only the tiles that clusters are made of.
UNCHECKED = ("effect_mean", "effect_sd", "n_components")


@dataclass(frozen=True)
class Diagnostics:
    """How well the chains mixed, or how well a variational fit's starts agree.

    Attributes
    ----------
    table
        ``r_hat``, ``ess`` (bulk) and ``geweke_z`` (the chain furthest from zero) of each
        quantity. They are NaN for a quantity that never changed. A variational fit has a row for
        each start instead: its ``bound`` less the best one, its ``n_clusters`` and
        ``n_components``, its ``agreement`` with the best (ARI), and whether it ``settled``.
    acceptance
        The mean acceptance rate of each Metropolis-Hastings move.
    chain_agreement
        The lowest adjusted Rand index between two chains' partitions, or between the best start's
        and another's; NaN if there is only one.
    problems
        What puts the reported clusters in doubt, and what to do about it. Empty if nothing does.
        With ``until="all"``, any unmixed quantity is a problem too.
    unmixed
        The quantities of ``table`` with an R-hat above 1.05, or under 100 effective draws.
    """

    table: pd.DataFrame
    acceptance: pd.Series
    chain_agreement: float
    problems: tuple[str, ...]
    unmixed: tuple[str, ...] = ()
    _unsettled: tuple[str, ...] = field(default=(), repr=False)


def unsettled(diagnostics: Diagnostics) -> tuple[str, ...]:
    """What longer chains could mend, a phrase each."""
    return diagnostics._unsettled


def _rows(values: Float[np.ndarray, "chain draw k"]) -> Float[np.ndarray, "k 3"]:
    chains = np.ascontiguousarray(values.transpose(2, 0, 1), float)
    rows, varies = np.full((len(chains), 3), np.nan), np.ptp(chains, axis=(1, 2)) > 0
    if chains.shape[2] >= LEAST_DRAWS and len(chains := chains[varies]):
        z = geweke(chains)
        worst = z[np.arange(len(z)), np.nan_to_num(np.abs(z)).argmax(1)]
        rows[varies] = np.vstack([r_hat_and_ess(chains), worst]).T
    return rows


def _table(posterior: xr.Dataset) -> pd.DataFrame:
    names, chunks = [], []
    for name, variable in posterior.drop_vars(UNCHECKED, errors="ignore").items():
        labels = variable[variable.dims[2]].to_numpy() if variable.ndim == 3 else [None]
        names += [name if label is None else f"{name}[{label}]" for label in labels]
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        chunks += np.array_split(values, len(labels) // QUANTITIES_AT_ONCE + 1, axis=2)
    with ThreadPoolExecutor(min(count_cores(), MOST_THREADS)) as pool:
        rows = np.concatenate(list(pool.map(_rows, chunks)))
    return pd.DataFrame(rows, pd.Index(names, name="quantity"), ["r_hat", "ess", "geweke_z"])


def _signs(table: pd.DataFrame) -> list[str]:
    signs = []
    if (count := int((table["r_hat"] > MOST_R_HAT).sum())) > 0:
        worst = f"{table['r_hat'].max():.2f} for {table['r_hat'].idxmax()}"
        signs.append(
            f"R-hat is above {MOST_R_HAT} for {count} of {len(table)} quantities ({worst})"
        )
    if table["ess"].min() < LEAST_ESS:
        signs.append(f"{table['ess'].idxmin()} has only {table['ess'].min():.0f} effective draws")
    if (share := (table["geweke_z"].abs() > GEWEKE_LIMIT).mean()) > MOST_GEWEKE_SHARE:
        signs.append(f"{share:.0%} of quantities drift from early to late draws (Geweke)")
    return signs


def _error(table: pd.DataFrame) -> float:
    """The most Monte Carlo error that a probability of the number of clusters can have."""
    return np.nan_to_num(0.5 / np.sqrt(table["ess"]["n_clusters"]))


def _when(settings: Settings) -> str:
    capped = settings.run_on and settings.thin >= MOST_THIN
    return f" by the cap of {settings.sweeps:,} sweeps" if capped else ""


def _check_all(
    draws: Draws, settings: Settings, table: pd.DataFrame, agreement: float
) -> tuple[list[str], list[str]]:
    """The problems and the reasons to go on, if every quantity must have mixed."""
    reasons, problems = _signs(table), []
    if reasons:
        problems.append(
            f"The chains have not mixed well{_when(settings)}: {'; '.join(reasons)}. Raise "
            "num_warmup and thin; if that does not help, several partitions fit these data."
        )
    if agreement < LEAST_AGREEMENT:
        reasons.append("the chains disagree about the clusters")
        problems.append(
            f"The chains disagree about the clusters (adjusted Rand index {agreement:.2f} between "
            "two of them). Treat the partition as one of several that fit, and raise num_chains."
        )
    counts = draws.posterior["n_clusters"].to_numpy().ravel()
    margin = np.abs(np.bincount(counts).cumsum() / len(counts) - 0.5).min()
    if draws.fused and margin < CLOSE_CALL_OF_ALL * _error(table):
        reasons.append("the number of clusters is a close call")
    return problems, reasons


def _check_clusters(
    settling: Settling, settings: Settings, table: pd.DataFrame, full: bool
) -> tuple[list[str], list[str]]:
    """The same, if only what is reported must have settled.

    Chains that keep apart are given longer to meet, unless a full mixture calls for a refit anyway.
    """
    if settling.hangs_on_valleys(CLOSE_CALL * _error(table)):
        problem = (
            f"The clusters are still a close call{_when(settings)}: many draws have only one, "
            "and another seed could tip the balance. Raise num_chains, or see "
            "fit.groupings."
        )
        return [problem], ["the number of clusters is a close call"]
    if settling.agreement < SETTLED_AGREEMENT:
        sign = f"the clusters (adjusted Rand index {settling.agreement:.2f} between two halves)"
    elif settling.membership_shift > MOST_SHIFT:
        sign = f"membership (by {settling.membership_shift:.2f} on average between two halves)"
    else:
        return [], []
    reasons = ["the chains disagree about the clusters"]
    if settings.num_chains > 1 and settling.agreement < SETTLED_AGREEMENT <= settling.within_chains:
        problem = (
            f"The chains disagree about {sign}. Each has kept to its own partition, so longer "
            "chains may not help. Compare fit.groupings, or raise num_chains."
        )
        return [problem], [] if full or settings.thin >= STUCK_THIN else reasons
    problem = (
        f"The chains disagree about {sign}{_when(settings)}. Treat the partition as one of several "
        "that fit: compare fit.groupings, or raise num_samples and num_chains."
    )
    return [problem], reasons


def _agreement(draws: Draws) -> float:
    """The lowest ARI between two chains' partitions.

    Joined components are summarised at the number of clusters that all chains give together.
    Otherwise chains that agree on a probability of a half would fall either side of it.
    """
    chains = draws.partitions()
    if len(chains) == 1:
        return np.nan
    most = median_count(draws.posterior["n_clusters"].to_numpy()) if draws.fused else None
    partitions = [point_estimate(chain, most) for chain in chains]
    return min(adjusted_rand_score(*pair) for pair in combinations(partitions, 2))


def full_mixture(posterior: xr.Dataset, cap: int) -> list[str]:
    """A problem, if the cap on components may have hidden a cluster."""
    # With two or more components a cluster, a full mixture still has room for another cluster.
    full = (posterior["n_components"] >= cap) & (2 * posterior["n_clusters"] > cap)
    return [
        f"The cap of {cap} clusters was reached in {float(full.mean()):.1%} of draws, so there "
        "may be more. Raise max_clusters."
    ] * bool(full.any())


def diagnose(draws: Draws, settings: Settings, settling: Settling) -> Diagnostics:
    """Check convergence, agreement between chains, acceptance rates and the cap on components."""
    table, agreement = _table(draws.posterior), _agreement(draws)
    full = full_mixture(draws.posterior, settings.max_clusters)
    if (count := draws.posterior.sizes["draw"]) < LEAST_DRAWS:
        problems = [f"{count} draws a chain are too few to judge convergence. Raise num_samples."]
        reasons: list[str] = []
    elif settings.until == "all":
        problems, reasons = _check_all(draws, settings, table, agreement)
    else:
        problems, reasons = _check_clusters(settling, settings, table, bool(full))
    rates = {
        str(k).removeprefix("acceptance_"): float(v.mean()) for k, v in draws.sample_stats.items()
    }
    # Split-merge and whole-subject proposals are long shots on top of exact label draws.
    for move in sorted(rates.keys() - {"split_merge", "subjects"}):
        if rates[move] < LEAST_ACCEPTANCE:
            problems.append(
                f"Only {rates[move]:.0%} of proposals for the {move.replace('_', ' ')} were "
                "accepted. Raise num_warmup, and check each feature's family."
            )
    problems += full
    unmixed = table.index[(table["r_hat"] > MOST_R_HAT) | (table["ess"] < LEAST_ESS)]
    acceptance = pd.Series(rates, name="acceptance")
    return Diagnostics(
        table, acceptance, float(agreement), tuple(problems), tuple(unmixed), tuple(reasons)
    )
