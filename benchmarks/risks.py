"""Dynamic risks of held-out subjects, against a landmark Cox model of their last values.

    python -m benchmarks.risks --data DIR --fits DIR

Subjects fall into five folds. One joint fit to four of them serves both landmarks, and the Cox
model is fitted to those of the same subjects who are at risk at a landmark, followed until the
horizon. It gets the same covariates, and each feature's last value on the scale that the fit chose,
or the median if there is none. "ridge" is that model with a penalty chosen by cross-validation.
The AUC and the Brier score are weighted by the inverse of the Kaplan-Meier chance of staying
uncensored, and are the means over the folds.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import KFold
from statsmodels.duration.hazard_regression import PHReg

import lamb_long as ll
from lamb_long.data import Panel, prepare_new

from . import common

N_FOLDS = 5
#: The first only keeps a constant or a separating column from stopping the plain model.
PENALTIES = (1e-3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
METHODS = ("joint", "cox", "ridge")
SCORES = [f"{method}_{score}" for score in ("auc", "brier") for method in METHODS]
COLUMNS = ["data", "seed", "fold", "landmark", "horizon", "at_risk", "events", *SCORES]


class Study(NamedTuple):
    """Visits with id, time, followup and event; their fit's options; landmarks with horizons."""

    visits: pd.DataFrame
    options: dict[str, Any]
    windows: tuple[tuple[float, float], ...]


def _pbcseq(folder: Path) -> Study:
    """Death or a transplant, in years."""
    raw = pd.read_csv(folder / "pbcseq.csv")
    years = {"time": raw["day"] / 365.25, "followup": raw["futime"] / 365.25}
    visits = raw.assign(**years, event=raw["status"].clip(upper=1))
    options = {"covariates": ["age", "sex"], "families": {"edema": "ordinal", "stage": "ordinal"}}
    return Study(visits.drop(columns=["day", "futime", "status", "trt"]), options, ((2, 5), (5, 8)))


def _aids(folder: Path) -> Study:
    options = {"covariates": ["drug", "gender", "prevOI", "AZT"]}
    return Study(pd.read_csv(folder / "survival" / "aids.csv"), options, ((2, 8), (6, 12)))


def _prothro(folder: Path) -> Study:
    visits = pd.read_csv(folder / "survival" / "prothro.csv")
    return Study(visits, {"covariates": ["treat"]}, ((1, 3), (3, 5)))


def _physionet2012(folder: Path) -> Study:
    """Only patients who stayed for two days are in it, so they enter then."""
    visits = pd.read_csv(folder / "survival" / "physionet2012.csv")
    visits = visits.drop(columns=["icu_type", "survival_days", "in_hospital_death"])
    options = {"covariates": ["age", "sex"], "missing_covariates": "fill"}
    return Study(visits, options | {"event": ("followup", "event", 2)}, ((1, 30), (2, 180)))


STUDIES: dict[str, Callable[[Path], Study]] = {
    "pbcseq": _pbcseq,
    "aids": _aids,
    "prothro": _prothro,
    "physionet2012": _physionet2012,
}


def last_values(panel: Panel, landmark: float) -> pd.DataFrame:
    """By id, the covariates and each feature's last value, for those measured by the landmark."""
    columns = {}
    for position, feature in enumerate(panel.schema.features):
        rows = panel.rows(position)
        values = pd.Series(panel.modelled(position), panel.subject[rows])
        columns[feature.name] = values[panel.time[rows] <= landmark].groupby(level=0).last()
    table = pd.DataFrame(columns)
    return table.join(pd.DataFrame(panel.baseline)).set_axis(panel.ids[table.index])


def _ridge(model: PHReg, penalty: float) -> np.ndarray:
    """Newton's method on statsmodels' partial likelihood."""
    identity = np.eye(model.exog.shape[1])
    beta = np.zeros(len(identity))
    for _ in range(30):
        step = np.linalg.solve(
            penalty * identity - model.hessian(beta), model.score(beta) - penalty * beta
        )
        beta += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-3:
            break
    return beta


def cox_risks(
    known: pd.DataFrame, fates: pd.DataFrame, new: pd.DataFrame, horizon: float
) -> Iterator[np.ndarray]:
    """The new subjects' risks by the plain model, and then by the penalised one."""
    centre, scale = known.median(), known.std().replace(0, 1)
    x, x_new = (((part - centre) / scale).fillna(0).to_numpy() for part in (known, new))
    end = fates["followup"].clip(upper=horizon).to_numpy()
    event = (fates["event"] * (fates["followup"] <= horizon)).to_numpy()
    whole, merit = PHReg(end, x, event), np.zeros(len(PENALTIES))
    for rows, _ in KFold(N_FOLDS, shuffle=True, random_state=0).split(x):
        part = PHReg(end[rows], x[rows], event[rows])
        betas = (_ridge(part, penalty) for penalty in PENALTIES)
        merit += [whole.loglike(beta) - part.loglike(beta) for beta in betas]
    for penalty in (PENALTIES[0], PENALTIES[np.nanargmax(merit)]):
        beta = _ridge(whole, penalty)
        breslow = (1 / ((end >= end[event == 1, None]) @ np.exp(x @ beta))).sum()
        yield -np.expm1(-breslow * np.exp(x_new @ beta))


def censoring_weights(fates: pd.DataFrame, horizon: float) -> pd.Series:
    """One over the chance of being followed for long enough, and 0 for those who were not."""
    end, event = fates["followup"].to_numpy(), fates["event"].to_numpy() == 1
    times, counts = np.unique(end[~event & (end <= horizon)], return_counts=True)
    at_risk = (end > times[:, None]).sum(1) + counts
    staying = np.r_[1, np.cumprod(1 - counts / at_risk)]
    return pd.Series((event | (end > horizon)) / staying[np.searchsorted(times, end)], fates.index)


def score(fit: ll.Fit, study: Study, held_out: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """A row for each landmark."""
    fates = study.visits.groupby("id")[["followup", "event"]].first()
    held_out = held_out.drop(columns=list(fates))
    panels = fit._panel, prepare_new(fit._panel.schema, held_out)
    for landmark, horizon in study.windows:
        at_risk = fates[fates["followup"] > landmark]
        known, new = (
            last_values(panel, landmark).filter(at_risk.index, axis=0) for panel in panels
        )
        with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
            joint = fit.risk(held_out, landmark=landmark, horizon=horizon)["risk"][new.index]
        risks = joint, *cox_risks(known, fates.loc[known.index], new, horizon)
        weights = censoring_weights(at_risk, horizon)[new.index]
        case = (fates["event"] * (fates["followup"] <= horizon))[new.index]
        row = {"landmark": landmark, "horizon": horizon, "at_risk": len(new), "events": case.sum()}
        for method, risk in zip(METHODS, risks, strict=True):
            row[f"{method}_auc"] = float(roc_auc_score(case, risk, sample_weight=weights))
            row[f"{method}_brier"] = float(np.average((case - risk) ** 2, weights=weights))
        yield row


def folds(study: Study, seed: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The visits to learn from, and those held out."""
    ids = study.visits["id"].unique()
    for _, rows in KFold(N_FOLDS, shuffle=True, random_state=seed).split(ids):
        held = study.visits["id"].isin(ids[rows])
        yield study.visits[~held], study.visits[held]


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Means over folds for each landmark, and then over all.

    ``gain`` is the joint model's AUC less Cox's, and ``error`` its standard error over the folds.
    """
    rows = rows.assign(gain=rows["joint_auc"] - rows["cox_auc"])
    windows = rows.groupby(["data", "landmark", "horizon"], sort=False)
    table = windows[[*SCORES, "gain"]].mean().assign(error=windows["gain"].sem()).reset_index()
    table[["landmark", "horizon"]] = table[["landmark", "horizon"]].map("{:g}".format)
    return pd.concat([table, table[SCORES].mean().to_frame().T.assign(data="mean")])


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("studies", nargs="*", default=["*"], help="names or patterns")
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--trend", default="linear", help="that of every feature")
    common.add_study_options(parser, seeds=1)
    common.add_chain_options(parser)
    parser.set_defaults(num_chains=2, num_warmup=300, num_samples=300)
    arguments = parser.parse_args()
    path = common.results_file(arguments, "risks")
    job = {"id": "id", "time": "time", "event": ("followup", "event"), "trend": arguments.trend}
    job |= common.chain_options(arguments)
    for chosen in common.select(arguments.studies, STUDIES):
        study = STUDIES[chosen](arguments.data)
        name = chosen if arguments.trend == "linear" else f"{chosen}, {arguments.trend}"
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
            if (name, seed) in common.finished(path, "data"):
                continue
            rows = []
            for fold, (known, held_out) in enumerate(folds(study, seed)):
                options = job | study.options
                fit = common.fit_quietly(known, arguments, f"{name}.{fold}", seed, **options)
                keys = {"data": name, "seed": seed, "fold": fold}
                rows += [keys | row for row in score(fit, study, held_out)]
            for row in rows:
                common.append_row(path, COLUMNS, row)
    print(common.markdown(summarise(pd.read_csv(path)), ".3f"))


if __name__ == "__main__":
    main()
