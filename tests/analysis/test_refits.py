"""Stability and sensitivity."""

import gc
import weakref

import numpy as np
import pytest

import lamb_long as ll
from lamb_long.analysis import refits
from lamb_long.inference import many
from lamb_long.runtime import compiled

SHORT = {"num_chains": 1, "num_warmup": 100, "num_samples": 100, "progress": False}


def test_clear_clusters_are_stable_and_refits_compile_once(study):
    study.fit.stability(6, 1, **SHORT)
    before = compiled.counts.copy()
    result = study.fit.stability(0.1, **SHORT)
    assert compiled.counts == before
    assert sorted(result.table["left_out"].explode()) == sorted(study.truth.index)
    assert result.table["n_clusters"].tolist() == [2] * 10
    assert (result.table["ari"] == 1).all()
    assert "10 refits, each without 6 subjects" in str(result)


def test_sensitivity_changes_only_the_concentration(study):
    study.fit_again()  # Other tests may have pushed its kernels out of memory since.
    before = compiled.counts.copy()
    result = study.fit.sensitivity(**SHORT)
    assert compiled.counts == before
    assert result.table["sizes"].tolist() == [[36, 24]] * 4
    priors = [fit._settings.priors for fit in result.fits.values()]
    assert priors == [ll.Priors(concentration=(a, a)) for a in (0.1, 1, 10, 50)]
    assert "Gamma(50, 50)" in str(result)


@pytest.mark.parametrize(("n", "size", "count"), [(7, 1, 7), (10, 3, 4), (260, 11, 24)])
def test_held_out_sets_are_equal_and_cover_everyone(n, size, count):
    sets = refits.held_out(n, size, None, seed=0)
    assert [len(set(chosen)) for chosen in sets] == [size] * count
    assert set(np.concatenate(sets)) == set(range(n))


def test_refits_are_scored_and_let_go_and_failures_are_kept(by_hand, monkeypatch, tmp_path):
    alive, counts = weakref.WeakSet(), []

    def merge_everyone(jobs, **_):
        gc.collect()
        counts.append(len(alive))
        fits = {k: by_hand([[0] * len(job.panel.ids)])._findings for k, job in jobs.items()}
        alive.update(fits.values())
        return {k: ll.SamplingError("not finite") if k == 2 else fit for k, fit in fits.items()}

    monkeypatch.setattr(many, "run_all", merge_everyone)
    monkeypatch.setattr(many, "count_cores", lambda: 4)
    fit = by_hand([[0] * 6 + [1] * 4])
    result = fit.stability(1, progress=False, device="cpu")
    assert counts == [0, 0, 0]
    assert "Refit 2 failed: SamplingError: not finite" in str(result)
    for k, row in result.table.drop(2).iterrows():
        sizes = [5, 4] if row["left_out"][0] < 6 else [6, 3]
        assert result.jaccard.loc[k].tolist() == pytest.approx(np.divide(sizes, 9))
        assert (row["n_clusters"], row["ari"]) == (1, 0)
    fit.report(tmp_path / "a.html", include=[result])
    assert "Refit 2 failed" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.stability(6), "keeps fewer than 5"),
        (lambda fit: fit.stability(1.5), "whole number"),
        (lambda fit: fit.stability(1, 0), "n_refits"),
        (lambda fit: fit.stability(num_sample=5), "Did you mean 'num_samples'"),
        (lambda fit: fit.sensitivity([ll.Priors()]), "dict of named alternatives"),
        (lambda fit: fit.sensitivity({"a": {"alpha": 1}}), "no prior named 'alpha'"),
    ],
)
def test_bad_arguments(by_hand, call, message):
    with pytest.raises(ll.InputError, match=message):
        call(by_hand([[0] * 10]))
