"""The notebooks run, at reduced length, and are committed with clean and current outputs.

Draws differ between versions of JAX. So a new run is compared with the committed one only in
wording that no draw decides, and the committed figures only with those in the docs.
"""

import re
import warnings
from pathlib import Path

import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import lamb_long as ll
from tests.support.fits import _by_hand

ROOT = Path(__file__).parents[1]
EXPECTED = {
    "pbc": ["260 subjects", "Log-rank", "Hazard ratios", "Gamma(50, 50)", "Jaccard"],
    "cytokines": ["SIMULATED", "among 61 subjects", "insulin = IS", "Jaccard"],
    "simulation": ["0 failed", "paper's ARI"],
}
SUMMARISED = ("pbc", "cytokines")
LOCAL_FILE = r"site-packages|ipykernel_|\w\.py:\d"
STALE = "Refresh the outputs with 'python notebooks/run.py {}'."


def printed(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return "\n".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)


def bullets(text, heading):
    """The statements under a heading of the summary, unwrapped and without their numbers."""
    section = re.search(rf"^{heading}\n((?:  .*\n)+)", text, re.M)[1]
    items = re.split(r"^  - ", re.sub(r"\d+", "#", section), flags=re.M)[1:]
    return [" ".join(item.split()) for item in items]


def fixed_wording(text):
    """What the summary says of the model, and the names of its checks. Counts depend on draws."""
    labels = [item.partition(":")[0] for item in bullets(text, "Convergence")]
    return [*bullets(text, "Model"), *(label for label in labels if "#" not in label)]


@pytest.mark.parametrize("name", EXPECTED)
def test_notebook_runs_and_words_its_summary_as_committed(name, monkeypatch):
    monkeypatch.setenv("LAMB_LONG_NOTEBOOKS", "short")
    monkeypatch.delenv("LAMB_LONG_CYTOKINES", raising=False)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(read(name), resources={"metadata": {"path": ROOT}}).execute()
    for text in [*EXPECTED[name], "<Figure"]:
        assert text in printed(notebook)
    if name in SUMMARISED:
        committed = fixed_wording(printed(read(name)))
        assert fixed_wording(printed(notebook)) == committed, STALE.format(name)


@pytest.mark.parametrize("name", EXPECTED)
def test_committed_outputs_are_complete_and_name_no_local_file(name):
    text = printed(read(name))
    assert all(expected in text for expected in ["Full length.", *EXPECTED[name]])
    assert not re.search(LOCAL_FILE, text)


def test_the_omics_notebook_runs_on_a_fit_that_needs_no_sampling(monkeypatch):
    def fit(data, progress, **options):
        return _by_hand(data, [np.repeat([0, 1, 2], [26, 19, 15])] * 3, **options)

    monkeypatch.setitem(vars(ll), "fit", fit)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)  # It changes that.
    notebook, names = read("omics"), {}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    assert names["fit"].labels.groupby(names["truth"]).nunique().tolist() == [1, 1, 1]
    text = printed(notebook)
    assert len(pyplot.get_fignums()) == text.count("<Figure") == 5
    assert "3 clusters among 60 subjects" in text
    assert not re.search(LOCAL_FILE, text)


def test_the_committed_pbc_fit_is_the_one_in_the_docs():
    lines = (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8").splitlines()
    header = next(k for k, line in enumerate(lines) if line.startswith("| data | sizes |"))
    row = next(line for line in lines[header:] if line.startswith("| PBC |"))
    documented = dict(zip(*(re.split(r" *\| *", x) for x in (lines[header], row)), strict=True))

    text = printed(read("pbc"))
    table = re.search(r"cluster subjects share certainty.*\n((?: +\d.*\n)+)", text)[1]
    gap = re.search(r"gaps separate them(?: all)? is >?(\d+)%", " ".join(text.split()))[1]
    shown = {
        "sizes": ", ".join(line.split()[1] for line in table.splitlines()),
        "gaps": f"{int(gap) / 100:.2f}",
    }
    assert shown == {column: documented[column] for column in shown}, STALE.format("pbc")
