"""The classes of subjects who were not in the fit, in the form that outcomes need."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from ..data import Panel
from ..posterior.prediction import Predictor, largest_slots, used_snapshots
from .classes import Classes
from .findings import Findings


def classify_new(
    fit: Findings, panel: Panel
) -> tuple[Float[np.ndarray, "N K"], Bool[np.ndarray, " N"], Classes]:
    """Their membership, whether they resemble no cluster, and their classes.

    Given a snapshot, new subjects are independent. So the covariance across snapshots is the doubt
    that they share, and none of it is told subject by subject.
    """
    fitted, used = fit.classes, used_snapshots(fit.posterior)
    tables = None
    if fitted.tables is not None and fitted.tables[used].any():
        slots = largest_slots(fit.posterior.draws.snapshots.isel(snapshot=used))[0]
        padded = np.pad(fitted.tables[used], ((0, 0), (0, slots.max()), (0, 0)))
        tables = np.take_along_axis(padded, slots[..., None], 1)
    parts = [
        (
            some.probability[None],
            some.unfamiliar[None],
            some.clusters if tables is None else some.weights.mT @ tables,
            np.einsum("shn,shnd->snd", some.weights, some.factors),
        )
        for some in Predictor.of(fit.clustering).place(panel)
    ]
    (membership,), (unfamiliar,), shares, factors = map(np.hstack, zip(*parts, strict=True))
    telling = np.flatnonzero(shares.any((1, 2)))
    shares = shares[telling]
    chances = shares.sum(0) + 1e-9 * membership
    chances /= chances.sum(1, keepdims=True)
    places = np.mean([fit.posterior.gaps.space.place(used[s], factors[s]) for s in telling], 0)
    scores = places - chances @ fitted.pull
    shares += (1 - shares.sum(2, keepdims=True)) * chances
    crossings = (np.c_[chances, scores].T @ shares).reshape(len(shares), -1)
    labels = membership.argmax(1)
    classes = replace(
        fitted,
        labels=np.where(np.isin(labels, fitted.dissolved), chances.argmax(1), labels),
        probabilities=chances,
        told=np.zeros(len(labels)),
        scores=scores,
        covariance=np.cov(crossings.T, ddof=0),
    )
    return membership, unfamiliar, classes
