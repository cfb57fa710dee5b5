"""The accuracy study's designs: what is simulated, how it is fitted and what is expected."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from lamb_long.datasets import Study, simulate
from lamb_long.datasets._cohorts import COHORTS

SIGNALS = (0.75, 0.6, 0.5, 0.4, 0.3)
HELD_OUT_SEED = 10_000


class Sample(NamedTuple):
    """One data set, and the names of the features that carry its clusters."""

    study: Study
    signal: frozenset[str]


@dataclass(frozen=True)
class Design:
    """A row of the study.

    Attributes
    ----------
    group
        The table of the report that it belongs to.
    source, parameters
        The arguments of ``lamb_long.datasets.simulate``.
    options
        The arguments of ``lamb_long.fit`` that are not the defaults.
    twin
        The design with the same data, whose partition this one should reproduce.
    disguised
        Whether units, names and order are changed. A twin that is not differs only in the
        sampler's seed, and so shows the Monte Carlo error.
    """

    group: str
    source: str
    target: str = ""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    twin: str | None = None
    disguised: bool = False

    def draw(self, seed: int) -> Sample:
        """Simulate one replicate."""
        study = simulate(self.source, seed, **self.parameters)
        names = study.data["feature"].unique() if study.truth.nunique() > 1 else []
        sample = Sample(study, frozenset(name for name in names if name.startswith("signal")))
        return _disguise(sample, np.random.default_rng(seed)) if self.disguised else sample

    def sampler_seed(self, seed: int) -> int:
        """The seed of the chains for this replicate."""
        return seed + HELD_OUT_SEED if self.twin else seed


def _disguise(sample: Sample, rng: np.random.Generator) -> Sample:
    """Rescale continuous features by 0.01 to 100, turn months into days, rename and shuffle."""
    data, truth, families = sample.study
    old = list(data["feature"].unique())
    new = dict(zip(old, (f"marker {k}" for k in rng.permutation(len(old))), strict=True))
    scale = {name: 1.0 if name in families else 10 ** rng.uniform(-2, 2) for name in old}
    data = data.assign(
        value=data["value"] * data["feature"].map(scale),
        time=data["time"] * 365.25 / 12,
        feature=data["feature"].map(new),
    )
    renamed = {new[name]: family for name, family in families.items()}
    study = Study(data.iloc[rng.permutation(len(data))], truth, renamed)
    return Sample(study, frozenset(new[name] for name in sample.signal))


def _designs() -> dict[str, Design]:
    designs = {}
    cell: dict[str, float]
    for scenario, k, noise in product((1, 2), (2, 3, 4), (25, 50, 75, 100)):
        cell = {"scenario": scenario, "n_clusters": k, "n_noise": noise}
        designs[f"paper_s{scenario}_k{k}_n{noise}"] = Design("paper", "paper", "ARI ≥ 0.97", cell)
    for name in ("null", "null_correlated"):
        designs[name] = Design("stress", name, "one cluster in ≥ 90%")
    for name in (
        "unequal",
        "nuisance_factors",
        "uncorrelated_signal",
        "half_missing",
        "mixed_types",
        "thousand_features",
    ):
        designs[name] = Design("stress", name, "ARI ≥ 0.95")
    for name, target in {
        "diffuse_signal": "ARI ≥ 0.80; probability within 0.05 of the share correct",
        "discrete_signal": "ARI within 0.10 of the oracle's",
    }.items():
        designs[name] = Design("stress", name, target)
    for name, target in {
        "heavy_tailed_null": "one cluster",
        "heavy_tailed_three_clusters": "ARI ≥ 0.95",
    }.items():
        designs[name] = Design("models", name, target)
    for name, cohort in COHORTS.items():
        target = "one cluster in ≥ 90%" if len(cohort.sizes) == 1 else "ARI ≥ 0.95"
        designs[name] = Design("cohorts", name, target)
    spline = {"trend": "spline"}
    designs["curvature_spline"] = Design("models", "curvature", "ARI ≥ 0.95", options=spline)
    designs["curvature_linear"] = Design("models", "curvature")
    for name in ("paper_s2_k3_n25", "mixed_types", "diffuse_signal"):
        twin = replace(designs[name], group="invariance", target="", twin=name)
        designs[f"{name}_disguised"] = replace(twin, disguised=True)
    designs["diffuse_signal_reseeded"] = twin
    for scenario, signal in product((1, 2), SIGNALS):
        cell = {"scenario": scenario, "n_clusters": 3, "n_noise": 100, "signal": signal}
        designs[f"weak_s{scenario}_{signal}"] = Design("weak", "paper", parameters=cell)
    return designs


DESIGNS = _designs()
