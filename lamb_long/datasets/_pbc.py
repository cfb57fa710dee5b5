"""The Mayo Clinic trial in primary biliary cirrhosis."""

from importlib.resources import files

import numpy as np
import pandas as pd

_LOGGED = {
    "log_bili": "bili",
    "log_albumin": "albumin",
    "log_alk_phos": "alk.phos",
    "log_ast": "ast",
    "log_platelet": "platelet",
    "log_protime": "protime",
}

PBC_MARKERS = ["ascites", "hepato", "spiders", "edema", *_LOGGED]


def pbc(landmark: float | None = 910) -> pd.DataFrame:
    """The first 910 days of the 260 patients who were followed for longer than that.

    The data come from the Mayo Clinic trial (Dickson et al. 1989; Fleming and Harrington), as
    `pbcseq` in R's `survival` package, under the LGPL.

    Parameters
    ----------
    landmark
        Another day than 910. With None, all 1,945 visits of all 312 patients, for a joint fit.

    Returns
    -------
    pandas.DataFrame
        One row a visit: `id`, `day`, `age` at entry and `sex`; the ten
        `PBC_MARKERS`, four of them 0 or 1 and six on the log scale; `edema_grade`, with three
        ordered levels; and the outcome, `futime` in days and `death`. A transplant is censored.

    Examples
    --------
    >>> pbc()[PBC_MARKERS].shape
    (918, 10)
    """
    with files(__package__).joinpath("pbcseq.csv").open("rb") as file:
        raw = pd.read_csv(file)
    if landmark is not None:
        raw = raw[(raw["futime"] > landmark) & (raw["day"] <= landmark)]
    visits = raw[["id", "day", "age", "sex", "ascites", "hepato", "spiders"]].assign(
        edema=(raw["edema"] > 0).astype(int),
        **{name: np.log(raw[column]) for name, column in _LOGGED.items()},
        edema_grade=pd.Categorical.from_codes(
            (2 * raw["edema"]).astype(int), ["none", "untreated or resolved", "resistant"], True
        ),
        futime=raw["futime"],
        death=(raw["status"] == 2).astype(int),
    )
    return visits.reset_index(drop=True)
