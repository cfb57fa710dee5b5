"""The formats by which SAS, SPSS and Stata mark numbers as dates or durations."""

import re

import numpy as np
import pandas as pd

_SECOND, _DAY = 1.0, 86400.0
_1960, _1582 = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
# Each program's formats, the seconds in one of their units, and their origin; None for durations.
_FORMATS = {
    "sas": [
        (r"(E|B|IS)8601(D[NTXZ]|LX).*|DATETIME.*|DATEAMPM.*|MDYAMPM.*", _SECOND, _1960),
        (r"DT(DATE|MONYY|WKDATX|YEAR|YYQC).*|NLDATM.*|EURDFDT.*", _SECOND, _1960),
        (r"(E|B|IS)8601(T[MXZ]|LZ).*|(TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS)[\d.]*", _SECOND, None),
        (r"(E|B|IS)8601DA.*|NLDATE.*|EURDF(DD|DE|MY|WDX|WKX).*", _DAY, _1960),
        (r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?[\d.]*", _DAY, _1960),
        (r"(DATE|MONYY|YYMON|JULIAN|MINGUO|NENGO|(WEEK|WORD)DAT[EX])[\d.]*", _DAY, _1960),
    ],
    "spss": [
        (r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", _SECOND, _1582),
        (r"[DM]?TIME[\d.]*", _SECOND, None),
    ],
    "stata": [
        (r"%-?TCHH:MM(:SS)?", _SECOND / 1000, None),
        (r"%-?TC.*", _SECOND / 1000, _1960),
        (r"%-?T?D.*", _DAY, _1960),
    ],
}
# The formats whose columns stay numbers, and what those count. SAS's show only a part of a date,
# and are also given to columns that hold just that part.
_COUNTS = {
    "sas": [
        (
            r"(YEAR|QTRR?|MONTH|MONNAME|(YY)?WEEK[UVW]|DAY|JULDAY|PDJUL[GI])[\d.]*",
            "days since 1960",
        ),
        (
            r"(WEEKDAY|DOWNAME|H(EB)?DATE|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|W[DK]X))[\d.]*",
            "days since 1960",
        ),
        (r"[A-Z]{3}DFDT[\d.]*", "seconds since 1960"),
        (r"NLTIM(E|AP)[\d.]*", "seconds"),
    ],
    "spss": [],
    "stata": [
        (r"%-?TW.*", "weeks since 1960"),
        (r"%-?TM.*", "months since 1960"),
        (r"%-?TQ.*", "quarters since 1960"),
        (r"%-?TH.*", "half-years since 1960"),
        (r"%-?TB.*", "days of a business calendar"),
    ],
}


def counted_in(program: str, shown_as: str) -> str | None:
    """What a column counts, if its format is one of time that `as_moments` leaves alone."""
    found = (unit for pattern, unit in _COUNTS[program] if re.fullmatch(pattern, shown_as.upper()))
    return next(found, None)


def as_moments(column: pd.Series, program: str, shown_as: str) -> pd.Series | None:
    """The column as dates or durations, if its format says that it holds them."""
    for pattern, seconds, origin in _FORMATS[program]:
        if re.fullmatch(pattern, shown_as.upper()):
            # Stata's integers come as objects if one of them is missing.
            if column.dtype.kind not in "if" and pd.api.types.infer_dtype(column) != "integer":
                return None
            numbers = column.to_numpy(float, na_value=np.nan)
            if (np.abs(numbers * seconds) > 1e12).any():  # Past any calendar.
                return None
            spans = np.round(numbers * seconds * 1e6).astype("timedelta64[us]")
            return pd.Series(spans if origin is None else origin + spans, column.index)
    return None
