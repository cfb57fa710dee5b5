"""Whether the clusters survive a change of subjects or of priors."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..data.messages.phrases import counted, suggestion
from ..errors import InputError
from ..inference import many
from ..inference.footprint import LEAST_SUBJECTS
from ..inference.tasks import progress_bar
from ..model.priors import Priors
from ..options import Settings
from ..posterior.clustering import Clustering
from ..runtime.devices import find_devices
from ..stats.agreement import adjusted_rand_score
from .display import Block, Bullets, Displayed
from .estimates import check_count
from .findings import Findings

PAPER_CONCENTRATIONS = (0.1, 1, 10, 50)
#: Refits that an executor is given at once, and so the most that are ever in memory.
MOST_SUBMITTED = 64
_SAMPLING = ("seed", "num_chains", "num_warmup", "num_samples", "thin", "max_clusters")
_RUNNING = ("executor", "device", "progress")


@dataclass(frozen=True, repr=False, eq=False)
class Stability(Displayed):
    """Refits on subsets of the subjects, compared with the full fit.

    Attributes
    ----------
    table
        By refit: ``n_clusters``, the adjusted Rand index ``ari`` with the full fit on the
        subjects kept, the ids ``left_out``, and the ``error`` if the refit failed.
    jaccard
        Refits by the full fit's clusters: each cluster's overlap with its best match in the
        refit, from 0 to 1 (Hennig 2007).
    """

    table: pd.DataFrame
    jaccard: pd.DataFrame

    def _blocks(self) -> Iterator[Block]:
        done, size = self.table[self.table["error"] == ""], len(self.table["left_out"].iloc[0])
        counts = done["n_clusters"].value_counts().sort_index()
        overlaps = self.jaccard.mean().dropna()
        yield f"{counted(len(done), 'refit')}, each without {counted(size, 'subject')}."
        lines = [
            "Clusters found: "
            + ", ".join(f"{k} ({counted(n, 'refit')})" for k, n in counts.items())
            + ".",
            f"Adjusted Rand index with the full fit: median {done['ari'].median():.2f}, from "
            f"{done['ari'].min():.2f} to {done['ari'].max():.2f}.",
            "Mean Jaccard overlap: "
            + ", ".join(f"cluster {k!r} {x:.2f}" for k, x in overlaps.items())
            + ".",
        ]
        yield Bullets([*lines, *_failures(self.table)])


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Displayed):
    """Refits under other priors, compared with the first fit.

    Attributes
    ----------
    table
        By prior: ``n_clusters``, the adjusted Rand index ``ari`` with the first fit, the
        cluster ``sizes``, whether the chains ``converged``, and the ``error`` if it failed.
    fits
        Each refit as a ``Fit``, by the same names.
    """

    table: pd.DataFrame
    fits: dict[Hashable, Any]

    def _blocks(self) -> Iterator[Block]:
        done = self.table[self.table["error"] == ""]
        columns = {
            "clusters": done["n_clusters"],
            "sizes": [", ".join(map(str, sizes)) for sizes in done["sizes"]],
            "ARI with the first fit": done["ari"].map("{:.2f}".format),
            "converged": ["yes" if converged else "no" for converged in done["converged"]],
        }
        yield pd.DataFrame(columns).reset_index()
        if failures := _failures(self.table):
            yield Bullets(failures)


def _failures(table: pd.DataFrame) -> list[str]:
    return [f"Refit {name} failed: {error}" for name, error in table["error"].items() if error]


def _plan(fit: Clustering, changes: Mapping[str, Any]) -> tuple[many.Plan, dict[str, Any]]:
    """A refit to all subjects, and the options of ``many.run_all``."""
    for name in changes:
        if name not in (allowed := _SAMPLING + _RUNNING):
            raise InputError(f"Refits have no option {name!r}. {suggestion(name, allowed)}")
    # With the parent's number of factors, refits share one model and one compilation.
    shared = fit.posterior.settings.to_options() | {"n_factors": fit.posterior.n_factors}
    shared |= {name: changes[name] for name in _SAMPLING if name in changes}
    finish = partial(Findings.like, fit.choice)
    plan = many.Plan(fit.posterior.panel, Settings.parse(shared), finish)
    return plan, {name: changes[name] for name in _RUNNING if name in changes}


def _tabulate(rows: Mapping[Hashable, dict[str, Any] | Exception], name: str) -> pd.DataFrame:
    errors = [row for row in rows.values() if isinstance(row, Exception)]
    if len(errors) == len(rows):
        raise errors[0]
    records = [
        {"error": f"{type(row).__name__}: {row}"}
        if isinstance(row, Exception)
        else row | {"error": ""}
        for row in rows.values()
    ]
    table = pd.DataFrame(records, pd.Index(list(rows), name=name, tupleize_cols=False))
    return table.astype({"n_clusters": "Int64"})[[*table.columns.drop("error"), "error"]]


def _free(labels: Int[np.ndarray, " n"], refit: Clustering) -> tuple[Int[np.ndarray, " m"], ...]:
    """Both fits' labels, without the known members of a guided one, who cannot move."""
    known = refit.choice and refit.choice.known
    if known is None or known.all():
        return labels, refit.labels
    return labels[~known], refit.labels[~known]


def _compare(labels: Int[np.ndarray, " n"], refit: Clustering) -> dict[str, Any]:
    return {"n_clusters": refit.n_clusters, "ari": adjusted_rand_score(*_free(labels, refit))}


def _jaccard(labels: Int[np.ndarray, " n"], other: Int[np.ndarray, " n"]) -> pd.Series:
    both = pd.crosstab(labels, other)
    counts: Float[np.ndarray, "K other"] = both.to_numpy(float)
    return (both / (counts.sum(1)[:, None] + counts.sum(0) - counts)).max(axis=1)


def held_out(n: int, leave_out: float, n_refits: int | None, seed: int) -> list[np.ndarray]:
    """Sets of equal size that run through shuffled subjects, so all are left out in turn."""
    if isinstance(leave_out, Real) and 0 < float(leave_out) < 1:
        size = max(round(leave_out * n), 1)
    else:
        size = check_count("leave_out, if it is not a share such as 0.05,", leave_out)
    if n - size < LEAST_SUBJECTS:
        raise InputError(
            f"Leaving out {size} of {n} subjects keeps fewer than {LEAST_SUBJECTS}. "
            "Lower leave_out."
        )
    per_round, rng = -(-n // size), np.random.default_rng(seed)
    count = per_round if n_refits is None else check_count("n_refits", n_refits)
    sets: list[np.ndarray] = []
    while len(sets) < count:
        sets += list(np.sort(np.resize(rng.permutation(n), (per_round, size))))
    return sets[:count]


def stability(
    fit: Clustering, leave_out: float, n_refits: int | None, changes: Mapping[str, Any]
) -> Stability:
    """Refit on subsets, a few at a time, keeping only how each compares."""
    whole, running = _plan(fit, changes)
    panel, settings = whole.panel, replace(whole.settings, keep_random_effects=False)
    sets = held_out(len(panel.ids), leave_out, n_refits, settings.seed)
    shown, at_once = running.pop("progress", True), MOST_SUBMITTED
    if running.get("executor") is None:
        at_once = many.group_size(find_devices(running.get("device")))
    rows: dict[Hashable, dict[str, Any] | Exception] = {}
    overlaps = {}

    def run(numbers: range) -> None:
        kept = {k: np.delete(np.arange(len(panel.ids)), sets[k]) for k in numbers}
        seeded = {k: replace(settings, seed=settings.seed + 1 + k) for k in numbers}
        finish = {
            k: partial(Findings.like, fit.choice and fit.choice.take(kept[k])) for k in numbers
        }
        plans = {k: many.Plan(panel.take(kept[k]), seeded[k], finish[k]) for k in numbers}
        for k, refit in many.run_all(plans, progress=False, **running).items():
            if isinstance(refit, Exception):
                rows[k] = refit.with_traceback(None)
            else:
                rows[k] = _compare(fit.labels[kept[k]], refit.clustering)
                overlaps[k] = _jaccard(*_free(fit.labels[kept[k]], refit.clustering))

    with progress_bar(shown) as bar:
        task = bar.add_task("Refits", total=len(sets))
        for first in range(0, len(sets), at_once):
            run(range(len(sets))[first : first + at_once])
            bar.update(task, completed=len(rows))
    table = _tabulate(rows, "refit")
    table.insert(2, "left_out", [panel.ids[chosen].tolist() for chosen in sets])
    jaccard = pd.DataFrame(overlaps).T.reindex(index=table.index, columns=range(fit.n_clusters))
    return Stability(table, jaccard.set_axis(Findings.of(fit).cluster_index, axis=1))


def sensitivity(
    fit: Clustering,
    priors: Mapping[Hashable, Any] | None,
    changes: Mapping[str, Any],
    as_fit: Callable[[Findings], Any],
) -> Sensitivity:
    """Refit all subjects under each prior."""
    if priors is None:
        priors = {f"α ~ Gamma({a}, {a})": {"concentration": (a, a)} for a in PAPER_CONCENTRATIONS}
    if not (
        isinstance(priors, Mapping)
        and priors
        and all(isinstance(prior, Priors | Mapping) for prior in priors.values())
    ):
        raise InputError(
            "priors must be a dict of named alternatives, each ll.Priors(...) or a dict of "
            'changes, such as {"sparser": {"shrinkage": 0.1}}.'
        )
    (first, running), plans = _plan(fit, changes), {}
    shared = first.settings.to_options()
    for name, prior in priors.items():
        fields = shared["priors"] | dict(asdict(prior) if isinstance(prior, Priors) else prior)
        settings = Settings.parse(shared | {"priors": fields})
        timed = first.panel.schema.time is not None
        plans[name] = first._replace(settings=settings if timed else settings.without_residual())
    rows = many.run_all(plans, **running)
    done = {name: refit for name, refit in rows.items() if not isinstance(refit, Exception)}
    for name, refit in done.items():
        rows[name] = _compare(fit.labels, refit.clustering) | {
            "sizes": np.bincount(refit.clustering.labels).tolist(),
            "converged": not refit.posterior.diagnostics.problems,
        }
    return Sensitivity(_tabulate(rows, "prior"), {name: as_fit(x) for name, x in done.items()})
