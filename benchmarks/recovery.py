"""Recover each family's simulated parameters, in ordinary and in extreme data.

All features of a case share one fit, and all seeds share its compilation.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import lamb_long as ll
from lamb_long.analysis.export import import_arviz
from lamb_long.inference.methods import METHODS

from . import common
from .families import Feature, Simulated, simulate

ANCHORS = [Feature(f"gaussian {k}", "gaussian", 10.0 * k, gap=4.0) for k in (1, 2)]
CASES = {
    "counts": [
        *ANCHORS,
        Feature("poisson", "poisson", 1.0),
        Feature("poisson, tens of thousands", "poisson", np.log(30_000)),
        Feature("poisson, rare", "poisson", -4.0),
        Feature("poisson, many always zero", "poisson", -2.0, spread=2.5),
        Feature("negative binomial", "negative_binomial", 2.0),
        Feature("negative binomial, tens of thousands", "negative_binomial", np.log(30_000)),
        Feature("negative binomial, many always zero", "negative_binomial", -2.0, spread=2.5),
    ],
    "binary": [
        *ANCHORS,
        Feature("bernoulli", "bernoulli", -0.5),
        Feature("bernoulli, rare", "bernoulli", -4.0),
        Feature("bernoulli, many always zero", "bernoulli", -2.5, spread=3.0),
        Feature("binomial", "binomial", -0.5),
        Feature("binomial, rare", "binomial", -6.0),
    ],
    "others": [
        *ANCHORS,
        Feature("student t", "student_t", 5.0),
        Feature("ordinal", "ordinal", 0.3),
        Feature("categorical", "categorical", 0.2),
    ],
}


def compare(fit: ll.Fit, simulated: Simulated) -> Iterator[dict[str, Any]]:
    """Each true value beside its posterior."""
    az, posterior = import_arviz(), fit.to_arviz(full=True).posterior
    for (name, label), truth in simulated.truth.items():
        draws = posterior[name].sel({posterior[name].dims[-1]: label}).to_numpy()
        lower, upper = np.quantile(draws, [0.025, 0.975])
        yield {
            "feature": label.split(":")[0].split("=")[0],
            "quantity": f"{name}[{label}]".replace("|", "/"),
            "truth": truth,
            "mean": draws.mean(),
            "lower": lower,
            "upper": upper,
            "covered": float(lower <= truth <= upper),
            "z": abs(draws.mean() - truth) / draws.std(),
            "r_hat": float(az.rhat(draws)) if len(draws) > 1 else np.nan,
            "ess": round(float(az.ess(draws))),
        }


def summarise(rows: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """One row a feature, over all its quantities and seeds."""
    features = rows.groupby("feature", sort=False)
    zero = (data[list(features.groups)] == 0).groupby(data["id"]).all().mean()
    columns = {
        "subjects always 0": zero,
        "intervals": features.size(),
        "share holding the truth": features["covered"].mean(),
        "largest error in sds": features["z"].max(),
        "worst R-hat": features["r_hat"].max(),
        "least ESS": features["ess"].min(),
    }
    return pd.DataFrame(columns, pd.Index(rows["feature"].unique(), name="feature")).reset_index()


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--method", choices=METHODS, default="mcmc")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--details", action="store_true", help="list every 95%% interval")
    common.add_chain_options(parser)
    arguments = parser.parse_args()
    options = common.chain_options(arguments) | {"n_factors": 2, "device": arguments.device}
    options["method"] = arguments.method
    for name in arguments.cases:
        studies = [simulate(CASES[name], k, arguments.subjects) for k in range(arguments.seeds)]
        fits = common.fit_all([study.job for study in studies], **options)
        rows = pd.DataFrame(
            row for pair in zip(fits, studies, strict=True) for row in compare(*pair)
        )
        print(f"### {name}\n\n{common.markdown(summarise(rows, studies[0].job['data']))}\n")
        if arguments.details:
            print(common.markdown(rows.drop(columns=["feature", "covered"]), ".3f"), end="\n\n")


if __name__ == "__main__":
    main()
