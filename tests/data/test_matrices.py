"""Matrices as pipelines write them: the join, rows that are no features, depth and a cap."""

import anndata
import numpy as np
import pandas as pd
import pytest

from lamb_long.cli.options import Columns, Tables
from lamb_long.data import Panel, prepare, prepare_new
from lamb_long.errors import InputError

NAMES = [f"P{subject}-{visit}" for subject in range(1, 13) for visit in (1, 2)]
GENES = [f"G{k}" for k in range(12)]
SHEET = pd.DataFrame({"sample": NAMES, "id": np.repeat(range(12), 2), "day": [0, 30] * 12})
TWO_DEPTHS = np.repeat([3000, 12000], 12)


def counts(depth=5000, shares=None):
    rng = np.random.default_rng(0)
    shares = np.arange(3, 15) / 102 if shares is None else shares
    values = rng.poisson(np.outer(shares, np.broadcast_to(depth, 24)))
    return pd.DataFrame(values, pd.Index(GENES, name="gene"), NAMES)


def load(matrix, sheet=SHEET, **options):
    return prepare(matrix, samples=sheet, id="id", time="day", **options)


def names(panel):
    return [feature.name for feature in panel.schema.features]


def assert_holds(panel, matrix):
    np.testing.assert_array_equal(panel.value, matrix.to_numpy().ravel())


def assert_read_alike(panel, matrix, sheet=SHEET):
    saved = Panel.from_dataset(panel.to_dataset())
    new = prepare_new(saved.schema, matrix, samples=sheet)
    np.testing.assert_array_equal(new.value, panel.value)
    np.testing.assert_allclose(new.size, panel.size)


SPELLINGS = {
    "R": lambda name: name.replace("-", "."),
    "R, in part": lambda name: name.replace("-2", ".2"),
    "a path": "bam/{}.sorted.bam".format,
    "folders that differ": lambda name: rf"D:\{'ab'[len(name) % 2]}\{name}.raw",
    "a prefix": "LFQ intensity {}".format,
    "no gap": "{}Aligned.out".format,
    "a sequencer's": lambda name: f"{name}_S{NAMES.index(name) % 7}_L001",
}


@pytest.mark.parametrize("form", SPELLINGS)
def test_respelt_names_are_joined_with_a_note(form):
    matrix = counts().iloc[:2, ::-1].rename(columns=SPELLINGS[form])
    sheet = SHEET.assign(run=np.roll(range(1, 25), 5))
    panel = load(matrix, sheet)
    assert_holds(panel, counts()[:2])
    assert "match one to one" in panel.notes[0]
    assert panel.warnings() == []
    one = prepare_new(panel.schema, matrix.iloc[:, [2]], samples=sheet)
    assert (one.ids.tolist(), one.time.tolist()) == ([10], [30, 30])


def test_the_sheet_may_have_the_longer_names_and_samples_may_be_rows_or_numbers():
    matrix, files = counts()[:2], SHEET.assign(sample=[f"raw/{n}.fastq.gz" for n in NAMES])
    assert_holds(load(matrix, files), matrix)
    assert_holds(load(matrix.add_suffix(".bam").T[::-1], files), matrix)
    numbered = matrix.set_axis([f"X{k}" for k in range(24)], axis=1)
    assert_holds(load(numbered, SHEET.assign(sample=range(24))[::-1]), matrix)


def test_a_stray_name_is_not_joined_for_holding_another():
    for spell in (str, "{}.bam".format):
        panel = load(counts()[:2].rename(columns={"P3-1": "P3-1_blank"}).rename(columns=spell))
        assert panel.excluded["name"].tolist() == [spell("P3-1_blank"), "P3-1"]


@pytest.mark.parametrize(("rival", "rows"), [("run_order", 24), ("", 22)])
def test_a_join_that_could_go_two_ways_needs_the_column(rival, rows):
    matrix = counts()[:2].set_axis(range(1, 25), axis=1)
    sheet = SHEET.assign(sample=range(1, 25))[:rows][::-1]
    sheet.insert(0, rival, range(1, rows + 1))
    with pytest.raises(InputError, match=r"several ways.*--sample-names sample"):
        load(matrix, sheet)
    panel = load(matrix, sheet, read_options={"sample_names": "sample"})
    assert_holds(panel, matrix.iloc[:, :rows])
    assert_read_alike(panel, matrix, sheet)
    assert_holds(
        load(matrix, sheet[::-1].assign(**{rival: range(1, rows + 1)})), matrix.iloc[:, :rows]
    )


def test_a_number_inside_a_name_is_not_taken_for_a_run_order():
    matrix = counts()[:2].set_axis([f"A{k}" for k in range(24)], axis=1)
    sheet = SHEET.assign(tube=range(24))[::-1]
    with pytest.raises(InputError, match="--sample-names tube"):
        load(matrix, sheet)
    assert_holds(load(matrix, sheet, read_options={"sample_names": "tube"}), matrix)


def test_two_sets_of_columns_need_the_form_of_the_names():
    matrix = counts()[:2]
    both = matrix.add_prefix("LFQ intensity ").join((2 * matrix).add_prefix("iBAQ "))
    with pytest.raises(InputError, match=r"--sample-names 'iBAQ \{sample\}'"):
        load(both)
    panel = load(both, read_options={"sample_names": "iBAQ {sample}"})
    assert_holds(panel, 2 * matrix)
    assert panel.warnings() == []


def test_summaries_contaminants_and_decoys_are_listed_unless_asked_for():
    others = ["__no_feature", "N_unmapped", "CON__P02768", "REV__Q9"]
    matrix = counts()[:6].set_axis(["CONT1", "rev_score", *others])
    panel = load(matrix)
    assert (names(panel), panel.excluded["name"].tolist()) == (["CONT1", "rev_score"], others)
    assert names(load(matrix, features=others)) == others


def test_descriptions_name_and_select_features(tmp_path):
    matrix = counts()[:4].reset_index().assign(Reverse=["", "", "", "+"])
    matrix.insert(0, "chr", ["chr1", "chr1", "chr2", "chr2"])
    matrix.insert(2, "Length", [900, 80, 70, 60])
    matrix.insert(3, "symbol", ["TP53", "", "MYC", "EGFR"])
    matrix.to_csv(path := tmp_path / "m.tsv", sep="\t", index=False)
    panel = load(path)
    assert (names(panel), len(panel.excluded)) == (GENES[:4], 0)
    assert "marks 'G3'" in panel.cautions[0] and "--where Reverse=" in panel.cautions[0]
    panel = load(path, where={"Reverse": None}, read_options={"feature_names": "symbol"})
    assert (names(panel), panel.warnings()) == (["TP53", "G1", "MYC"], [])
    assert_read_alike(panel, path)
    var = matrix.set_index("gene")[["chr", "symbol"]]
    data = anndata.AnnData(counts()[:4].T.to_numpy(), SHEET.set_index("sample"), var)
    options = {"where": {"chr": "chr2"}, "read_options": {"feature_names": "symbol"}}
    assert names(load(data, None, **options)) == ["MYC", "EGFR"]


def test_repeated_symbols_are_told_apart():
    matrix = counts()[:3].set_axis(["1-Mar", "TP53", "1-Mar"])
    panel = load(matrix)
    assert names(panel) == ["1-Mar (1)", "TP53", "1-Mar (2)"]
    assert "named '1-Mar'" in panel.cautions[0]
    assert_holds(panel, matrix)
    for options in ({"ignore": ["1-Mar"]}, {"features": ["TP53"]}):
        panel = load(matrix, **options)
        assert (names(panel), panel.warnings()) == (["TP53"], [])


def test_sums_of_other_rows_are_named_and_a_rank_can_be_chosen():
    species = counts()[:4].set_axis([f"g__{'AABB'[k]}|s__{k}" for k in range(4)])
    genera = species.groupby(lambda name: name[:4]).sum()
    matrix = pd.concat([genera, species])
    assert "--where rank=s" in load(matrix).cautions[0]
    panel = load(matrix, where={"rank": "s"})
    assert (names(panel), panel.warnings()) == (species.index.tolist(), [])
    plain = pd.concat([genera[:1], species[:2], genera[1:], species[2:]]).set_axis([*"AwxByz"])
    assert "--ignore A,B)" in load(plain).cautions[0]
    assert load(counts()[:3].set_axis(["P1", "P1;P2", "P3"])).warnings() == []


def test_samples_of_zeros_are_named_and_can_be_ignored():
    matrix = counts().assign(**{"P2-1": 0, "P7-2": 0})
    assert any("--ignore P2-1,P7-2)" in text for text in load(matrix).cautions)
    panel = load(matrix, ignore=["P2-1", "P7-2"])
    assert_holds(panel, matrix.drop(columns=["P2-1", "P7-2"]))
    assert panel.warnings() == []
    assert load(matrix, exposure="total").excluded["name"].tolist() == ["P2-1", "P7-2"]


@pytest.mark.parametrize("at_once", [1, 100, 1000])
def test_a_long_tables_samples_are_the_same_in_any_number_of_pieces(at_once, monkeypatch):
    monkeypatch.setattr("lamb_long.data.checks.audit.NUMBERED_AT_ONCE", at_once)
    matrix = counts(TWO_DEPTHS).assign(**{"P2-1": 0, "P12-2": 0})
    wide = SHEET.join(matrix.T, on="sample").drop(columns="sample")
    long = wide.melt(["id", "day"]).sample(frac=1, random_state=0)
    panel = prepare(long, id="id", time="day", names_from="variable", values_from="value")
    said, totals = " ".join(panel.cautions), matrix.sum()[matrix.any()]
    assert "Every feature is 0 in 2 samples" in said
    assert f"from {totals.min():,} to {totals.max():,}" in said


def test_a_code_for_the_matrix_alone_and_no_count_family_for_intensities():
    matrix = counts(10**6)[:2].mask(np.eye(2, 24, dtype=bool), 0)
    blanked = load(matrix, read_options={"na_values": 0}, trend="constant")
    assert "--na-values matrix=0" in blanked.cautions[0]
    panel = load(matrix, read_options={"na_values": {"matrix": 0}})
    assert (len(panel.value), panel.warnings()) == (46, [])
    amounts = np.random.default_rng(0).lognormal(9, 1, 60).round() * (np.arange(60) % 7 > 0)
    assert prepare(pd.DataFrame({"lfq": amounts}), id=None, time=None).warnings() == []


def test_counts_whose_totals_differ_are_warned_of_and_the_remedy_removes_the_depth():
    matrix = counts(TWO_DEPTHS)
    assert load(counts()).warnings() == []
    assert "--exposure total" in load(matrix).cautions[0]
    assert "totals of 12 whole" in load(matrix.T.assign(ph=np.sqrt(range(24)))).cautions[0]
    panel = load(matrix, exposure="total")
    assert panel.warnings() == []
    assert panel.fingerprint() == load(matrix, transform="clr").fingerprint()


def test_a_questionnaires_total_is_no_depth():
    items = np.minimum(counts(np.repeat([5, 30], 12)).T, 4).assign(income=range(900, 3300, 100))
    panel = load(SHEET.join(items, on="sample").drop(columns="sample"), None)
    assert not any("total" in text for text in panel.warnings())


def test_the_total_needs_no_column_in_any_layout_or_in_new_data():
    matrix, options = counts(TWO_DEPTHS), {"exposure": "total", "transform": "none"}
    panel = load(matrix, **options)
    np.testing.assert_array_equal(panel.size, np.tile(matrix.sum(), 12))
    assert_read_alike(panel, matrix, SHEET.assign(total=1))
    assert "totals lack 'G0'" in prepare_new(panel.schema, matrix[1:], samples=SHEET).cautions[0]
    long = SHEET.merge(matrix.reset_index().melt("gene", var_name="sample"))
    by_name = load(long, None, names_from="gene", values_from="value", **options)
    np.testing.assert_array_equal(by_name.size, panel.size)
    assert set(load(matrix, SHEET.assign(total=10**5), **options).size) == {10**5}


def test_log_ratios_that_tell_the_depth_are_warned_of():
    matrix = counts(np.repeat([300, 30000], 12), 0.5 ** np.arange(1, 13) / 2)
    assert "--transform none) with exposure='total'" in load(matrix, transform="clr").cautions[0]
    families = {feature.family for feature in load(matrix, exposure="total").schema.features}
    assert families == {"negative_binomial"}


@pytest.mark.parametrize(
    "options", [{"transform": "clr"}, {"exposure": "total", "transform": "none"}]
)
def test_a_cap_keeps_the_variable_features_and_the_others_still_count(options):
    matrix = counts(TWO_DEPTHS)
    matrix.loc[["G0", "G5"], NAMES[::2]] *= 4
    whole, panel = load(matrix, **options), load(matrix, max_features=2, **options)
    assert (names(panel), panel.warnings()) == (["G0", "G5"], [])
    assert panel.excluded["reason"].tolist() == ["not among the 2 most variable"] * 10
    np.testing.assert_allclose(panel.size, whole.size[:48])
    assert_read_alike(panel, matrix)


def test_a_cap_by_prevalence_and_the_flags():
    matrix = counts()[:3].mask(np.tri(3, 24, -1, dtype=bool), 0)
    keywords = Columns(id=["id"], time=["day"], max_features=["2,prevalent"]).keywords()
    keywords |= Tables(sample_names=["sample"], feature_names=["gene"]).keywords()
    assert names(prepare(matrix, samples=SHEET, **keywords)) == ["G0", "G1"]
    assert names(load(matrix, max_features=2)) == ["G1", "G2"]
    for wrong in (0, 2.5, True, (2, "abundant")):
        with pytest.raises(InputError, match="max_features must be"):
            load(matrix, max_features=wrong)
