import runpy
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from lamb_long import InputError
from lamb_long.datasets import PBC_MARKERS, pbc, simulate


def test_pbc_is_the_papers_cohort():
    visits = pbc()
    assert (visits["id"].nunique(), len(visits), len(PBC_MARKERS)) == (260, 918, 10)
    assert visits["day"].max() <= 910 < visits["futime"].min()
    assert visits.loc[0, ["id", "log_bili"]].tolist() == [2, pytest.approx(np.log(1.1))]
    assert ((visits["edema_grade"] > "none") == visits["edema"]).all()
    assert visits.groupby("id")["death"].first()[[2, 3, 5]].tolist() == [0, 1, 0]  # 5: transplant
    whole = pbc(landmark=None)
    assert (whole["id"].nunique(), len(whole)) == (312, 1945)


def test_seed_fixes_the_data():
    first = simulate(seed=3, n_noise=2).data
    assert first.equals(simulate(seed=3, n_noise=2).data)
    assert not first.equals(simulate(seed=4, n_noise=2).data)


def test_signal_scales_the_offsets():
    none, full = (simulate(n_clusters=2, cluster_size=7, signal=signal) for signal in (0, 1))
    assert full.truth.value_counts().tolist() == [7, 7]
    shift = (full.data["value"] - none.data["value"]).abs()
    np.testing.assert_allclose(shift, 3 * full.data["feature"].str.startswith("signal"), atol=1e-9)


def test_curvature_hides_from_a_straight_line():
    data, truth, _ = simulate("curvature")
    rows = data[data["feature"] == "signal0"]
    groups = [group for _, group in rows.groupby(rows["id"].map(truth))]
    lines = np.array([np.polyval(np.polyfit(g.time, g.value, 1), [0, 26]) for g in groups])
    bends = [np.polyfit(g.time / 13, g.value, 2)[0] for g in groups]
    assert np.ptp(lines, axis=0).max() < 1
    assert np.diff(bends).min() > 4


@pytest.mark.parametrize("design", ["discrete_signal", "diffuse_signal"])
def test_true_parameters_classify_well_but_not_perfectly(design):
    classify = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "oracle.py")["classify"]
    studies = [simulate(design, seed) for seed in range(5)]
    assert (
        0.85 < np.mean([adjusted_rand_score(s.truth, classify(design, s)) for s in studies]) < 0.95
    )


@pytest.mark.parametrize(
    "options", [{"design": "papers"}, {"n_clusters": 5}, {"design": "null", "n_noise": 3}]
)
def test_bad_options(options):
    with pytest.raises(InputError, match="design"):
        simulate(**options)
