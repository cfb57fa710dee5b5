"""The command line, run in this process unless the test is about the process."""

import io
import shutil
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.cli import folders, main, output

COLUMNS = ["--id", "id", "--time", "time", "--names-from", "feature", "--values-from", "value"]
SHORT = ["--num-chains", "2", "--num-warmup", "50", "--num-samples", "50", "--no-progress"]
FORMULAS = {0: "=1+1", 1: "@home", 2: "-x", 3: "+y"}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    data = ll.datasets.simulate(n_clusters=2, n_noise=1, cluster_size=15, signal=2).data
    data["id"] = [FORMULAS.get(number, f"{number:03d}") for number in data["id"]]
    path = tmp_path_factory.mktemp("cli") / "rows.csv"
    data.to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def results(file):
    folder = file.parent / "new" / "results"
    with pytest.raises(SystemExit) as exit:
        main(["fit", str(file), *COLUMNS, *SHORT, "--out", str(folder)])
    assert exit.value.code == 0
    return folder


@pytest.fixture
def instead_of_fit(monkeypatch):
    return lambda function: monkeypatch.setitem(vars(ll), "fit", function)


def test_inspect_shows_what_was_understood(run, tmp_path):
    visits = ll.datasets.pbc().assign(flat=1).rename(columns={"log_bili": "bili, log"})
    visits.to_csv(tmp_path / "pbc.csv", index=False)
    status, out, _ = run(
        *("inspect", tmp_path / "pbc.csv", "--id", "id", "--time", "day"),
        *("--features", 'flat,"bili, log"', "--features", "edema", "--covariates", "age, sex"),
        *("--family", '"bili, log"=student_t', "--trend", "edema=constant"),
    )
    text = " ".join(out.split())
    assert status == 0
    for expected in (
        "Subjects 260",
        "Visits 918",
        f"Time 0 to {visits['day'].max()}",
        f"bili, log student_t linear 918 {visits['bili, log'].mean():.6g}",
        "edema bernoulli constant 918",
        "sex[m]",
        "(constant): 'flat'",
    ):
        assert expected in text


def test_inspect_shows_each_choice_and_takes_each_override(run, tmp_path):
    rows = ll.datasets.simulate("detection_limit_one").data
    rows.loc[0, "value"] = 1e9
    rows.to_csv(tmp_path / "a.csv", index=False)
    arguments = "inspect", tmp_path / "a.csv", *COLUMNS, "--features", "signal0,signal1"
    chosen = " ".join(run(*arguments)[1].split())
    for expected in ("log ≤ 0.5", "On the log scale", "pile-up", "1e+09 for subject 0 at time"):
        assert expected in chosen
    told = "--transform", "sqrt", "--limits", "signal0=none", "--limits", "signal1=:9"
    text = " ".join(run(*arguments, *told, "--volatility", "signal1")[1].split())
    assert "sqrt ≥ 9 by subject" in text
    assert "≤" not in text


def test_inspect_does_not_import_jax(file):
    command = [sys.executable, "-X", "importtime", "-m", "lamb_long", "inspect", file, *COLUMNS]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "pandas" in imported
    assert not imported & {"jax", "jaxlib"}


@pytest.mark.parametrize(
    "command", [[], ["demo"], ["inspect"], ["fit"], ["cut"], ["predict"], ["outcomes"]]
)
def test_help_has_examples(command, run):
    status, out, _ = run(*command, "--help")
    assert status == 0
    assert " ".join(["  lamb-long", *command]) in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--covariates", "y"], "no column 'y'"),
        (["--family", "signal0=poisson"], "negative count"),
        (["--family", "poisson", "--family", "signal0=gaussian"], "--family poisson cannot"),
        (["--subjects", "absent.csv"], "not an existing file"),
        (["--limits", "signal0=5"], "FEATURE=LOW:HIGH"),
        (["--limits", "signal0=5:1"], "in that order"),
        (["--transform", "signal0=log"], "has a negative value"),
        (["--volatility", "signal"], "Did you mean 'signal"),
        (["--encoding", "klingon"], "encoding"),
    ],
)
def test_a_users_error_is_one_message(options, message, run, file):
    status, out, err = run("inspect", file, *COLUMNS, *options)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_out_is_checked_before_sampling(run, file, tmp_path, instead_of_fit):
    instead_of_fit(lambda *_, **__: pytest.fail("sampling began"))
    (tmp_path / "clusters.csv").write_text("mine")
    for out, message in [
        (tmp_path, "--overwrite"),
        (file, "cannot be made"),
        (file / "a", "--out"),
    ]:
        status, _, err = run("fit", file, *COLUMNS, "--out", out)
        assert status == 1
        assert message in err
    assert (tmp_path / "clusters.csv").read_text() == "mine"


def test_options_reach_fit_and_a_failure_leaves_no_folder(run, file, tmp_path, instead_of_fit):
    seen = {}

    def fail(data, **keywords):
        seen.update(keywords)
        raise ll.SamplingError("not finite")

    instead_of_fit(fail)
    options = ["--n-factors", "0.95", "--seed", "0", "--prior", "concentration=10,2", "--sep", ","]
    options += ["--no-fuse", "--n-clusters", "4"]
    status, _, err = run("fit", file, *COLUMNS, *options, "--out", tmp_path / "new")
    assert (status, err) == (1, "Error: not finite\n")
    assert (seen["n_factors"], seen["seed"], seen["read_options"]) == (0.95, 0, {"sep": ","})
    assert seen["priors"] == ll.Priors(concentration=(10, 2))
    assert (seen["fuse"], seen["n_clusters"]) == (False, 4)
    assert "num_chains" not in seen
    assert not (tmp_path / "new").exists()


def test_predict_without_a_fit(run, file, tmp_path):
    status, _, err = run("predict", tmp_path, file)
    assert status == 1
    assert "no fit at" in err


def test_sampled_results_are_written(results):
    fit = ll.load(results / "fit.nc")
    table = pd.read_csv(results / "clusters.csv", dtype={"id": str})
    assert table.columns.tolist() == ["id", "cluster", "probability", "outlier"]
    assert {"007", *(f"'{text}" for text in FORMULAS.values())} < set(table["id"])
    assert table["id"].str.lstrip("'").tolist() == fit.labels.index.tolist()
    assert table["cluster"].tolist() == fit.labels.tolist()
    expected = [fit.membership.loc[pair] for pair in fit.labels.items()]
    assert table["probability"].tolist() == pytest.approx(expected, abs=1e-6)
    assert "<html" in (results / "report.html").read_text(encoding="utf-8")


def test_tables_are_written_with_names_as_text(run, by_hand, tmp_path, monkeypatch):
    for method in ("save", "report"):
        monkeypatch.setattr(ll.Fit, method, lambda _, path, **__: path.touch())
    fit = by_hand([[0] * 12 + [1] * 8] * 3, ["=a", "b"])
    fit = fit.guided({0: "@x", 1: "@x", 18: "y", 19: "y"})
    output.write_results(fit, tmp_path, overwrite=False)
    markers, first, classes, means, variance = (pd.read_csv(tmp_path / n) for n in folders.TABLES)
    assert markers["effect"].tolist() == pytest.approx(fit.markers()["effect"].tolist())
    assert set(markers["feature"]) == set(means["feature"]) == {"'=a", "b"}
    assert first["variable"].tolist() == ["Subjects", "Follow-up (time)", "'=a", "b"]
    assert set(classes["cluster"]) == {"'@x", "y"}
    assert classes["entropy"][0] == pytest.approx(fit.classification.entropy)
    assert means["fitted"].tolist() == pytest.approx(list(fit.residuals(by_period=True)["fitted"]))
    assert variance.iloc[:, 1].tolist() == pytest.approx(list(fit.variance_explained.iloc[:, 0]))

    output.write_results(fit.cut(1), tmp_path, overwrite=True)
    emptied = pd.read_csv(tmp_path / folders.MARKERS)
    assert (len(emptied), list(emptied)) == (0, list(markers))
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / folders.MEANS).write_text("mine")
    assert "--overwrite" in run("cut", tmp_path, "--n-clusters", 2, "--out", tmp_path / "other")[2]


def test_sampled_fit_is_cut_without_sampling(run, results, tmp_path, instead_of_fit):
    instead_of_fit(lambda *_, **__: pytest.fail("sampling began"))
    status, out, _ = run("cut", results, "--n-clusters", 3, "--out", tmp_path / "three")
    assert (status, "3 clusters, as asked" in out) == (0, True)
    table = pd.read_csv(tmp_path / "three" / "clusters.csv")
    assert table["cluster"].tolist() == ll.load(results / "fit.nc").cut(3).labels.tolist()
    assert "--overwrite" in run("cut", results, "--n-clusters", 3, "--out", results)[2]
    assert "at most 30" in run("cut", results, "--n-clusters", 31, "--out", tmp_path / "no")[2]
    assert not (tmp_path / "no").exists()


def test_sampled_fit_predicts_its_own_subjects(run, results, file, tmp_path):
    status, out, _ = run("predict", results, file)
    assert status == 0
    table, fitted = pd.read_csv(io.StringIO(out)), pd.read_csv(results / "clusters.csv")
    assert table[["id", "cluster"]].equals(fitted[["id", "cluster"]])
    assert table.filter(like="probability_").sum(axis=1).tolist() == pytest.approx([1] * 30, 1e-4)

    arguments = "predict", results / "fit.nc", file, "--out"
    assert run(*arguments, tmp_path / "a.csv")[0] == 0
    assert (tmp_path / "a.csv").read_text() == out
    assert "--overwrite" in run(*arguments, tmp_path / "a.csv")[2]
    assert "one of the inputs" in run(*arguments, file, "--overwrite")[2]


def test_sampled_fit_survives_a_later_failure(run, results, file, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left")

    fit = ll.load(results / "fit.nc")
    monkeypatch.setitem(vars(ll), "fit", lambda *_, **__: fit)
    monkeypatch.setattr(ll.Fit, "report", full_disk)
    (tmp_path / "report.html").write_text("of an older fit")
    status, _, err = run("fit", file, *COLUMNS, "--out", tmp_path, "--overwrite")
    assert status == 1
    assert "The fit is saved" in err
    assert ll.load(tmp_path / "fit.nc").labels.equals(fit.labels)
    assert not (tmp_path / "report.html").exists()


def test_sampled_fit_spares_results_written_meanwhile(run, results, file, tmp_path, instead_of_fit):
    def slow_fit(*_, **__):
        (tmp_path / "fit.nc").write_text("another run's")
        return ll.load(results / "fit.nc")

    instead_of_fit(slow_fit)
    status, _, err = run("fit", file, *COLUMNS, "--out", tmp_path)
    (spare,) = tmp_path.glob("fit-*/fit.nc")
    assert status == 1
    assert str(spare.parent) in err
    assert (tmp_path / "fit.nc").read_text() == "another run's"


@pytest.fixture
def finished(results, instead_of_fit, monkeypatch):
    """A fit that ``fit`` returns at once, and whose report takes no time."""
    fit = ll.load(results / "fit.nc")
    instead_of_fit(lambda *_, **__: fit)
    monkeypatch.setattr(ll.Fit, "report", lambda fit, path, **_: path.write_text(repr(fit)))
    return fit


def names_in(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize("overwrite", [False, True])
def test_fits_that_finish_together_are_not_mixed(finished, tmp_path, monkeypatch, overwrite):
    together, save = threading.Barrier(2, timeout=60), ll.Fit.save

    def save_and_wait(fit, path):
        with turn:
            save(fit, path)
        together.wait()

    turn = threading.Lock()
    monkeypatch.setattr(ll.Fit, "save", save_and_wait)
    with ThreadPoolExecutor(2) as pool:
        fits = finished.cut(2), finished.cut(3)
        writes = [pool.submit(output.write_results, fit, tmp_path, overwrite) for fit in fits]
    errors = [write.exception() for write in writes if write.exception()]
    spares = list(tmp_path.glob("fit-*"))
    assert len(errors) == len(spares) == (0 if overwrite else 1)
    assert all(str(spares[0]) in error.__notes__[0] for error in errors)
    for folder in (tmp_path, *spares):
        fit = ll.load(folder / "fit.nc")
        assert pd.read_csv(folder / "clusters.csv")["cluster"].tolist() == fit.labels.tolist()
        assert (folder / "report.html").read_text() == repr(fit)


def test_a_locked_folder_is_left_alone(run, finished, file, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "LOCK_SECONDS", 0)
    (tmp_path / folders.LOCK).mkdir()
    status, _, err = run("fit", file, *COLUMNS, "--out", tmp_path, "--overwrite")
    (spare,) = tmp_path.glob("fit-*")
    assert (status, names_in(spare)) == (1, set(folders.RESULTS))
    assert str(spare) in err
    assert names_in(tmp_path) == {folders.LOCK, spare.name}


def test_outcomes_go_with_the_fit_that_they_describe(run, finished, results, tmp_path):
    shutil.copy(results / "fit.nc", tmp_path)
    for name in ("effects.csv", "outcomes.html", "notes.txt"):
        (tmp_path / name).touch()
    status, _, err = run("cut", tmp_path, "--n-clusters", 3, "--out", tmp_path, "--overwrite")
    assert (status, names_in(tmp_path)) == (0, {*folders.RESULTS, "notes.txt"})
    assert "Removed effects.csv, outcomes.html" in err


def test_outcomes_do_not_join_a_fit_written_meanwhile(run, finished, tmp_path, monkeypatch):
    finished.cut(2).save(tmp_path / "fit.nc")
    pd.Series(np.arange(30) % 7.5, finished.labels.index, name="bmi").to_csv(tmp_path / "a.csv")
    monkeypatch.setattr(ll.Fit, "report", lambda *_, **__: finished.save(tmp_path / "fit.nc"))
    arguments = tmp_path, tmp_path / "a.csv", "--outcome", "bmi", "--out", tmp_path
    assert "Other results appeared" in run("outcomes", *arguments)[2]
    (spare,) = tmp_path.rglob("effects.csv")
    assert spare.parent != tmp_path


def test_results_do_not_take_the_place_of_an_input(run, finished, file, tmp_path):
    data = shutil.copy(file, tmp_path / "clusters.csv")
    for inputs in ([data], [file, "--checkpoint", tmp_path / "fit.nc"]):
        err = run("fit", *inputs, *COLUMNS, "--out", tmp_path, "--overwrite")[2]
        assert "one of the inputs" in err


def test_a_folder_removed_meanwhile_is_made_again(run, finished, file, tmp_path, instead_of_fit):
    instead_of_fit(lambda *_, **__: shutil.rmtree(tmp_path / "a") or finished)
    assert run("fit", file, *COLUMNS, "--out", tmp_path / "a" / "b")[0] == 0
    assert names_in(tmp_path / "a" / "b") == set(folders.RESULTS)


@pytest.mark.parametrize("with_room", ["working", "home", "temporary", None])
def test_a_fit_goes_to_a_disk_with_room(run, finished, file, tmp_path, monkeypatch, with_room):
    def save_if_room(fit, path):
        if path.parents[1].name != with_room:
            raise OSError(28, "No space left on device", str(path))
        path.touch()

    (tmp_path / "working").mkdir()
    monkeypatch.chdir(tmp_path / "working")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setattr(ll.Fit, "save", save_if_room)
    status, _, err = run("fit", file, *COLUMNS, "--out", tmp_path / "out")
    assert (status, err.count("\n"), "No space left" in err) == (1, 1, True)
    if with_room:
        (saved,) = tmp_path.glob("*/*/*")
        assert f"The fit is saved in {saved}" in err
    else:
        assert "Free some space" in err
        assert not list(tmp_path.glob("*/*"))


def test_line_breaks_in_a_cell_do_not_split_its_row():
    table = pd.DataFrame({"id": ["a\rb", 'c"\r\n"d', "e\n", "f"], "level": ["", "", "", "g\r"]})
    text = output.to_csv(table)
    assert text.startswith("id,level\n")
    assert pd.read_csv(io.StringIO(text), keep_default_na=False).equals(table)


def test_sampled_demo(run):
    status, out, _ = run("demo", *SHORT)
    assert status == 0
    for expected in ("260 patients", "log_bili", "Survival after day 910", "finds 2 or 3"):
        assert expected in out


@pytest.mark.parametrize("checkpoint", [False, True])
def test_ctrl_c_says_how_to_resume(run, file, monkeypatch, tmp_path, checkpoint):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("lamb_long.inference.mcmc.runs.run_chains", interrupt)
    saving = ["--checkpoint", tmp_path / "run.npz"] * checkpoint
    status, _, err = run("fit", file, *COLUMNS, *SHORT, *saving, "--out", tmp_path / "out")
    assert status == 130
    assert (f"resumes from {tmp_path}" if checkpoint else "Nothing was saved") in err


def test_outcomes_and_predictors_of_a_saved_fit(run, results, tmp_path):
    fit, rng = ll.load(results / "fit.nc").cut(2), np.random.default_rng(0)
    fit.save(tmp_path / "fit.nc")
    table = pd.DataFrame(rng.normal(5, size=(30, 3)), fit.labels.index, ["=bmi", "age", "end"])
    table["died"] = np.arange(30) % 3 > 0
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    arguments = (
        *("outcomes", tmp_path, tmp_path / "a.csv", "--outcome", "=bmi", "--adjust", "age"),
        *("--time", "end", "--event", "died", "--start", 1, "--predictors", "age"),
        *("--reference", 2, "--out", tmp_path),
    )
    status, out, _ = run(*arguments)
    assert status == 0
    expected = fit.survival(table, time="end", event="died", start=1, adjust=["age"], reference=2)
    assert str(expected) in out
    rows = pd.read_csv(tmp_path / "effects.csv", index_col="analysis")
    assert rows["term"].tolist() == ["'=bmi", "died", "age"]
    assert rows.loc["survival", "upper"] == pytest.approx(expected.effects.table["upper"].item())
    assert "What predicts the cluster" in (tmp_path / "outcomes.html").read_text("utf-8")
    assert "already exists" in run(*arguments)[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "Give --outcome"),
        (["--time", "end"], "both --time and --event"),
        (["--predictors", "age", "--adjust", "sex"], "--adjust is for outcomes"),
        (["--outcome", "a", "--kind", "b=numeric"], "not in --outcome"),
    ],
)
def test_incomplete_questions_about_outcomes(run, results, file, options, message):
    status, _, error = run("outcomes", results, file, *options)
    assert status != 0
    assert message in error
