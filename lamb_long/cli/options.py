"""The options that several commands share, and their translation to Python keywords."""

import csv
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import InputError


def _text(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


File = Annotated[
    Path, Argument(metavar="FILE", help="A CSV, TSV, Excel, Parquet, SPSS, Stata or SAS file.")
]
Id = Annotated[str, _text("The column of subject ids.", "COLUMN")]
Time = Annotated[str, _text("The column of times: numbers, dates or durations.", "COLUMN")]
Features = Annotated[list[str] | None, _text("The features to use; by default all.", "A,B")]
NamesFrom = Annotated[
    str | None, _text("With one row per measurement: the column of feature names.", "COLUMN")
]
ValuesFrom = Annotated[
    str | None, _text("With one row per measurement: the column of values.", "COLUMN")
]
Covariates = Annotated[list[str] | None, _text("The columns to adjust for.", "A,B")]
Family = Annotated[
    list[str] | None,
    _text(
        "gaussian, student_t, bernoulli, ordinal, categorical, poisson, negative_binomial or "
        "binomial; for all features, or repeated for some.",
        "[A,B=]NAME",
    ),
]
Trend = Annotated[
    list[str] | None,
    _text(
        "constant, linear (the default), quadratic, spline, 'spline(6)' or 'seasonal(365.25)'.",
        "[A,B=]NAME",
    ),
]
Trials = Annotated[list[str] | None, _text("The trials of binomial features.", "[A,B=]COLUMN")]
Exposure = Annotated[list[str] | None, _text("The exposure of count features.", "[A,B=]COLUMN")]
Transform = Annotated[
    list[str] | None,
    _text(
        "auto (the default), none, log, sqrt or clr; for all features, or repeated for some.",
        "[A,B=]NAME",
    ),
]
Limits = Annotated[
    list[str] | None,
    _text(
        "Censor values at these limits, such as crp=0.5: or score=0:30; or just: none.",
        "A,B=LOW:HIGH",
    ),
]
Volatility = Annotated[
    list[str] | None,
    _text("Give subjects their own residual sd: auto (the default), all, none or features.", "A,B"),
]
Subjects = Annotated[Path | None, _text("A file of covariates, one row per subject.", "FILE")]
TimeOrigin = Annotated[
    str | None, _text("first_visit (the default for dates), a date, a number or a column.", "START")
]
DateFormat = Annotated[str | None, _text("How dates are written, such as %d/%m/%Y.", "FORMAT")]

Sep = Annotated[str | None, _text("The separator of cells: a character, tab or space.", "MARK")]
Decimal = Annotated[str | None, _text("The decimal mark.", "MARK")]
Thousands = Annotated[str | None, _text("The mark between thousands.", "MARK")]
Encoding = Annotated[str | None, _text("The text encoding, such as cp1252.", "NAME")]
Sheet = Annotated[str | None, _text("The worksheet with the measurements.", "NAME")]
SubjectsSheet = Annotated[str | None, _text("The worksheet in the --subjects file.", "NAME")]
SkipRows = Annotated[int | None, _text("The number of rows above the header.", "COUNT")]
NaValues = Annotated[list[str] | None, _text("Further codes for a missing value.", "A,B")]

Seed = Annotated[int | None, _text("The same seed gives the same result.", "NUMBER")]
NumChains = Annotated[int | None, _text("The number of chains.", "COUNT")]
NumWarmup = Annotated[int | None, _text("Sweeps to discard, per chain.", "COUNT")]
NumSamples = Annotated[int | None, _text("Draws to keep, per chain.", "COUNT")]
NClusters = Annotated[int | None, _text("Report exactly this many clusters.", "COUNT")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Results = Annotated[Path, Argument(metavar="DIR", help="The folder that fit wrote, or its fit.nc.")]
Progress = Annotated[bool, Option(help="Show a progress bar.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]

_SAMPLING = (
    "seed",
    "num_chains",
    "num_warmup",
    "num_samples",
    "thin",
    "max_clusters",
    "n_clusters",
    "fuse",
    "device",
    "checkpoint",
    "progress",
)


def data_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `prepare`, from a command's parameters."""
    plain = ("id", "time", "names_from", "values_from", "subjects", "time_origin", "date_format")
    return {name: given[name] for name in plain} | {
        "features": _names(given["features"]),
        "covariates": _names(given["covariates"]),
        "families": _for_features(given["family"], "--family"),
        "trend": _for_features(given["trend"], "--trend") or "linear",
        "trials": _for_features(given["trials"], "--trials"),
        "exposure": _for_features(given["exposure"], "--exposure"),
        "transform": _for_features(given["transform"], "--transform") or "auto",
        "limits": _limits(given["limits"]),
        "volatility": _volatility(given["volatility"]),
        "read_options": read_keywords(given),
    }


def read_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """The `read_options`, from a command's parameters."""
    from ..data.read_options import ReadOptions

    options = {field.name: given[field.name] for field in fields(ReadOptions)}
    options["na_values"] = _names(options["na_values"])
    return {name: value for name, value in options.items() if value is not None}


def sampling_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """The sampler's keywords. Those not given keep the defaults of `lamb_long.fit`."""
    keywords = {name: given[name] for name in _SAMPLING if given.get(name) is not None}
    if given.get("n_factors") is not None:
        keywords["n_factors"] = _value(given["n_factors"])
    if given.get("prior"):
        keywords["priors"] = _priors(given["prior"])
    return keywords


def _names(items: Sequence[str] | None) -> list[str] | None:
    """Split on commas, except within double quotes."""
    if not items:
        return None
    rows = csv.reader((" ".join(item.splitlines()) for item in items), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def _for_features(items: Sequence[str] | None, flag: str) -> str | dict[str, str] | None:
    if not items:
        return None
    if len(items) == 1 and "=" not in items[0]:
        return items[0]
    chosen: dict[str, str] = {}
    for item in items:
        left, _, value = item.rpartition("=")
        names = _names([left])
        if not names or not value or chosen.keys() & names:
            raise InputError(
                f"{flag} {item} cannot be used. Give {flag} once with a value for all features, "
                f"or as {flag} a,b=VALUE with each feature named once."
            )
        chosen |= dict.fromkeys(names, value.strip())
    return chosen


def _limits(items: Sequence[str] | None) -> Any:
    chosen = _for_features(items, "--limits") or "auto"
    if chosen in ("auto", "none"):
        return chosen

    def pair(text: str) -> Any:
        if text in ("auto", "none"):
            return text
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
        return low, high

    if isinstance(chosen, dict):
        with suppress(ValueError):
            return {name: pair(text) for name, text in chosen.items()}
    raise InputError(
        f"--limits {' '.join(items or ())} cannot be used. Write FEATURE=LOW:HIGH, and leave out "
        "an end that has no limit, as in --limits crp=0.5: --limits score=0:30."
    )


def _volatility(items: Sequence[str] | None) -> Any:
    names = _names(items) or ["auto"]
    words = {"auto": "auto", "all": True, "true": True, "none": False, "false": False}
    return words.get(names[0].lower(), names) if len(names) == 1 else names


def _value(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _priors(items: Sequence[str]) -> Any:
    from ..data.messages import suggestion
    from ..priors import Priors

    if list(items) == ["paper"]:
        return "paper"
    names = [field.name for field in fields(Priors)]
    values: dict[str, Any] = {}
    for name, _, text in (item.partition("=") for item in items):
        if name not in names:
            raise InputError(f"There is no prior named {name!r}. {suggestion(name, names)}")
        parts = tuple(map(_value, text.split(",")))
        values[name] = parts if len(parts) > 1 else parts[0]
    return Priors(**values)
