"""Forecasts of each subject's last visit, against a mixed model of each feature alone.

    python -m benchmarks.forecasts --data DIR --fits DIR

The last visit of every subject who has two or more is held out, and both methods learn from the
rest. The mixed model is statsmodels' MixedLM, with correlated random effects on the same trend and
the same covariates, on the scale that the fit chose. A continuous feature's error is the root mean
square on that scale, in standard deviations, and a binary one's is the root of the Brier score,
likewise. An ordinal feature is scored by its expected code. Intervals are scored for continuous
features.
The "plain" columns are without the corrections of the backtest.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import statsmodels.api as sm

import lamb_long as ll
from lamb_long.data import Feature, Panel, prepare_new

from . import common

COVERAGES = ("covered", "plain_covered", "mixed_covered")
COLUMNS = ["data", "seed", "feature", "n", "error", "plain_error", "mixed_error", *COVERAGES]
#: A feature with fewer held-out values has too noisy an error to count in the summary.
LEAST_HELD_OUT = 20


class Study(NamedTuple):
    """Visits under the column names id and time, and the options of their fit."""

    visits: pd.DataFrame
    options: dict[str, Any]


def _pbcseq(folder: Path) -> Study:
    visits = pd.read_csv(folder / "pbcseq.csv").rename(columns={"day": "time"})
    options = {"covariates": ["age", "sex"], "families": {"edema": "ordinal", "stage": "ordinal"}}
    return Study(visits.drop(columns=["futime", "status", "trt"]), options)


def _paquid(folder: Path) -> Study:
    visits = pd.read_csv(folder / "paquid.csv").rename(columns={"ID": "id", "age": "time"})
    options = {"covariates": ["CEP", "male"], "families": {"HIER": "ordinal"}}
    return Study(visits.drop(columns=["agedem", "dem", "age_init"]), options)


def _physionet2012(folder: Path) -> Study:
    visits = pd.read_csv(folder / "survival" / "physionet2012.csv")
    return Study(visits.loc[:, :"pH"], {})


def _one_marker(name: str, covariates: list[str], folder: Path) -> Study:
    visits = pd.read_csv(folder / "survival" / f"{name}.csv")
    return Study(visits.drop(columns=["followup", "event"]), {"covariates": covariates})


STUDIES: dict[str, Callable[[Path], Study]] = {
    "pbcseq": _pbcseq,
    "paquid": _paquid,
    "physionet2012": _physionet2012,
    "aids": partial(_one_marker, "aids", ["drug", "gender", "prevOI", "AZT"]),
    "prothro": partial(_one_marker, "prothro", ["treat"]),
}


def split(visits: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The earlier visits, and the last of each subject who has several."""
    times = visits.groupby("id")["time"]
    last = (visits["time"] == times.transform("max")) & (times.transform("nunique") > 1)
    return visits[~last], visits[last]


def _design(panel: Panel, position: int) -> np.ndarray:
    rows = panel.rows(position)
    basis = panel.schema.features[position].trend.basis(panel.time[rows])
    return np.c_[basis, panel.baseline[panel.subject[rows]]]


def mixed_model(earlier: Panel, last: Panel, position: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each held-out value. Its best predictor is written out."""
    x, y = _design(earlier, position), earlier.modelled(position)
    centre, scale, q = y.mean(), y.std(), earlier.schema.features[position].trend.size
    y, who = (y - centre) / scale, earlier.ids[earlier.subject[earlier.rows(position)]]
    with warnings.catch_warnings(action="ignore"):
        fitted = sm.MixedLM(y, x, np.asarray(who), x[:, :q]).fit(method=["bfgs", "powell"])
    spread, residual, found = np.asarray(fitted.cov_re), y - x @ fitted.fe_params, []
    ids = last.ids[last.subject[last.rows(position)]]
    for id, new in zip(ids, _design(last, position), strict=True):
        z = x[who == id, :q]
        shared = z @ spread @ new[:q]
        weights = np.linalg.solve(z @ spread @ z.T + fitted.scale * np.eye(len(z)), shared)
        variance = new[:q] @ spread @ new[:q] + fitted.scale - weights @ shared
        found.append((new @ fitted.fe_params + weights @ residual[who == id], np.sqrt(variance)))
    mean, sd = np.transpose(found)
    return centre + scale * mean, scale * sd


def _expected(feature: Feature, table: pd.DataFrame) -> pd.Series:
    """By id, the forecast on the scale of the mixed model."""
    if not feature.levels:
        return pd.Series(feature.transform(table["mean"].to_numpy()), table["id"])
    codes = table["level"].map({level: code for code, level in enumerate(feature.levels)})
    return (table["mean"] * codes).groupby(table["id"]).sum()


def score(fit: ll.Fit, held_out: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """A row for each feature. Both methods' forecasts stay within its limits."""
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        forecasts = fit.forecast(times=held_out[["id", "time"]])
        with patch("lamb_long.analysis.forecasts.corrections", return_value={}):
            plain = fit.forecast(times=held_out[["id", "time"]])
    earlier = fit._panel
    last = prepare_new(earlier.schema, held_out)
    for position, feature in enumerate(earlier.schema.features):
        rows = last.rows(position)
        if rows.start == rows.stop:
            continue
        ids, truth = last.ids[last.subject[rows]], last.modelled(position)
        seen, (mean, sd) = earlier.modelled(position), mixed_model(earlier, last, position)
        tables = [each[each["feature"] == feature.name] for each in (forecasts, plain)]
        ours, bare = (_expected(feature, table)[ids].to_numpy() for table in tables)
        row: dict[str, Any] = {"feature": feature.name, "n": len(ids)}
        for name, values in (("error", ours), ("plain_error", bare), ("mixed_error", mean)):
            errors = values.clip(seen.min(), seen.max()) - truth
            row[name] = float(np.sqrt(np.mean(errors**2)) / seen.std())
        if feature.entry.continuous:
            for name, each in zip(COVERAGES, tables, strict=False):
                ends = each.set_index("id").loc[ids]
                value = pd.Series(last.value[rows], ids)
                row[name] = float(value.between(ends["lower"], ends["upper"]).mean())
            row["mixed_covered"] = float(np.mean(np.abs(truth - mean) < 1.96 * sd))
        yield row


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """By data set: mean errors over features, their ratio, and the share of values covered."""

    def one(part: pd.DataFrame) -> pd.Series:
        ratios, counted = part["error"] / part["mixed_error"], part.dropna()
        figures = {"error": part["error"].mean(), "mixed model": part["mixed_error"].mean()}
        figures["ratio"] = figures["error"] / figures["mixed model"]
        figures["plain ratio"] = part["plain_error"].mean() / figures["mixed model"]
        figures |= {"best feature": ratios.min(), "worst feature": ratios.max()}
        for name in COVERAGES:
            figures[name] = np.average(counted[name], weights=counted["n"])
        return pd.Series(figures)

    enough = rows[rows["n"] >= LEAST_HELD_OUT].set_index("data")
    return enough.groupby("data", sort=False).apply(one).reset_index()


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("studies", nargs="*", default=["*"], help="names or patterns")
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--trend", default="linear", help="that of every feature, in both methods")
    common.add_study_options(parser, seeds=1)
    common.add_chain_options(parser)
    parser.set_defaults(num_chains=2, num_warmup=300, num_samples=500)
    arguments = parser.parse_args()
    path = common.results_file(arguments, "forecasts")
    chains = common.chain_options(arguments) if arguments.method == "mcmc" else {}
    for study in common.select(arguments.studies, STUDIES):
        visits, options = STUDIES[study](arguments.data)
        name = study if arguments.trend == "linear" else f"{study}, {arguments.trend}"
        earlier, last = split(visits)
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            if (name, seed) not in common.finished(path, "data"):
                job = options | chains | {"id": "id", "time": "time", "trend": arguments.trend}
                fit = common.fit_quietly(earlier, arguments, name, seed, **job)
                for row in list(score(fit, last)):
                    common.append_row(path, COLUMNS, {"data": name, "seed": seed} | row)
    print(common.markdown(summarise(pd.read_csv(path)), ".3f"))


if __name__ == "__main__":
    main()
