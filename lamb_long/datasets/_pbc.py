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
_LANDMARK_DAY = 910

PBC_MARKERS = ["ascites", "hepato", "spiders", "edema", *_LOGGED]


def pbc() -> pd.DataFrame:
    """The first 910 days of the 260 patients who were followed for longer than that.

    The data come from the Mayo Clinic trial (Dickson et al. 1989; Fleming and Harrington), as
    `pbcseq` in R's `survival` package, under the LGPL.

    Returns
    -------
    pandas.DataFrame
        One row for each of 918 visits: `id`, `day`, `age` at entry and `sex`; the ten
        `PBC_MARKERS`, four of them 0 or 1 and six on the log scale; `edema_grade`, with three
        ordered levels; and the outcome, `futime` in days and `death`. A transplant is censored.

    Examples
    --------
    >>> pbc()[PBC_MARKERS].shape
    (918, 10)
    """
    with files(__package__).joinpath("pbcseq.csv").open("rb") as file:
        raw = pd.read_csv(file)
    raw = raw[(raw["futime"] > _LANDMARK_DAY) & (raw["day"] <= _LANDMARK_DAY)]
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
