"""The generator, the warm-up schedule, and the packing of ragged data."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lamb_long as ll
from lamb_long.data import prepare
from lamb_long.kernels.model.likelihood import evaluate
from lamb_long.kernels.model.priors import anneal
from lamb_long.kernels.model.state import Effects
from lamb_long.kernels.numerics.generator import GENERATOR
from lamb_long.model.packing import pack, pack_priors


def test_the_generator_gives_the_published_splitmix64_sequence():
    with jax.enable_x64(True):
        bits = jax.random.bits(jax.random.key(1234567, impl=GENERATOR), (3,), "uint64")
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize("num_warmup", [0, 1, 7, 1000])
def test_annealing_is_over_before_the_first_kept_draw(num_warmup):
    hyper = pack_priors(ll.Priors(cluster_mean_precision=0.002), 2)
    path = anneal(hyper, np.arange(num_warmup + 50), num_warmup).cluster_mean_precision
    assert (path[num_warmup:] == 0.002).all()
    assert (np.diff(path) <= 0).all()
    assert (path[0] > 0.05) == (num_warmup > 0)


def test_one_long_series_is_packed_whole_without_padding_everyone_to_it():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(51), [300] + [3] * 50)
    table = pd.DataFrame({"id": subject, "time": rng.random(450), "y": rng.binomial(1, 0.4, 450)})
    panel = prepare(table, id="id", time="time")
    (group,) = pack(panel, ll.Priors()).groups
    assert group.data.value.size < 1.5 * len(table)

    beta, none = rng.normal(size=(2, 1, 51)), np.empty((0, 1))
    with jax.enable_x64(True):
        found = jax.jit(evaluate)(group, Effects(beta, None, none, None, none)).log_kernel[0]
    basis = panel.schema.features[0].trend.basis(table["time"].to_numpy())
    chance = special.expit((basis * beta[:, 0, subject].T).sum(1))
    np.testing.assert_allclose(
        found, np.bincount(subject, stats.bernoulli.logpmf(table["y"], chance))
    )
