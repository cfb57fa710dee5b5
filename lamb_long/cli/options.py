"""The groups of options that commands share, each with its translation to Python keywords."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import InputError
from . import parsing


def text(help: str, metavar: str) -> Any:
    """An option whose default is not shown."""
    return Option(help=help, metavar=metavar, show_default=False)


def _given(keywords: dict[str, Any]) -> dict[str, Any]:
    """What is not given keeps its default in Python."""
    return {name: value for name, value in keywords.items() if value is not None}


def _last(values: list[str] | None) -> str | None:
    """A flag with one value is a list all the same, since each assay may have its own."""
    return values[-1] if values else None


def _path(values: list[str] | None) -> Path | None:
    return Path(values[-1]) if values else None


Text = str | None
Several = list[str] | None
_FORMATS = (
    "A CSV, TSV, Excel, ODS, Parquet, SPSS, Stata, SAS, h5ad, GEO series matrix, ADAT or Matrix "
    "Market file."
)
File = Annotated[Path, Argument(metavar="FILE", help=_FORMATS)]
Files = Annotated[
    list[str],
    Argument(
        metavar="FILE...",
        help=f"{_FORMATS} For several assays, an h5mu file or a file each, as NAME=FILE. A flag's "
        "value is then for one assay if it begins with NAME=.",
    ),
]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Results = Annotated[Path, Argument(metavar="DIR", help="The folder that fit wrote, or its fit.nc.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Which column is what, and how features are modelled."""

    id: Annotated[list[str], text("The column of subject ids, or several.", "COLUMN")]
    time: Annotated[
        list[str],
        text(
            "The column of times: numbers, dates, durations or labels such as 'Week 4'. For "
            "visits side by side, the stem of their times, or else a new name.",
            "COLUMN",
        ),
    ]
    features: Annotated[Several, text("The features to use; by default all.", "A,B")] = None
    ignore: Annotated[Several, text("Columns or names that are not features.", "A,B")] = None
    max_features: Annotated[
        Several,
        text("Keep the most variable features, or the most prevalent.", "COUNT[,prevalent]"),
    ] = None
    names_from: Annotated[
        Several, text("With one row per measurement: the column of names, or several.", "COLUMN")
    ] = None
    values_from: Annotated[
        Several, text("With one row per measurement: the column of values.", "COLUMN")
    ] = None
    covariates: Annotated[
        Several,
        text("The columns to adjust for; for all features, or repeated for some.", "[A,B=]C,D"),
    ] = None
    family: Annotated[
        Several,
        text(
            "gaussian, student_t, bernoulli, ordinal, categorical, poisson, negative_binomial or "
            "binomial; for all features, or repeated for some.",
            "[A,B=]NAME",
        ),
    ] = None
    levels: Annotated[
        Several,
        text("An ordinal feature's levels, lowest first; or a covariate's.", "A,B=LOW,HIGH"),
    ] = None
    trend: Annotated[
        Several,
        text(
            "constant, linear (the default), quadratic, spline, 'spline(6)' or 'seasonal(365.25)'.",
            "[A,B=]NAME",
        ),
    ] = None
    trials: Annotated[Several, text("The trials of binomial features.", "[A,B=]COLUMN")] = None
    exposure: Annotated[
        Several, text("The exposure of counts: a column, or total.", "[A,B=]COLUMN")
    ] = None
    transform: Annotated[
        Several,
        text(
            "auto (the default), strict, none, log, sqrt or clr; for all features, or repeated for "
            "some.",
            "[A,B=]NAME",
        ),
    ] = None
    limits: Annotated[
        Several,
        text(
            "Censor values at these limits, such as crp=0.5: or score=0:30; at those in a column, "
            "such as lod:; or just: none.",
            "[A,B=]LOW:HIGH",
        ),
    ] = None
    censored: Annotated[
        Several, text("The column that flags values beyond a limit.", "[A,B=]COLUMN")
    ] = None
    volatility: Annotated[
        Several,
        text(
            "Give subjects their own residual sd: auto (the default), all, none or features.", "A,B"
        ),
    ] = None
    time_origin: Annotated[
        Several, text("first_visit (the default for dates), a date, a number or a column.", "START")
    ] = None
    date_format: Annotated[Several, text("How dates are written, such as %d/%m/%Y.", "FORMAT")] = (
        None
    )

    def keywords(self) -> dict[str, Any]:
        """Those of `lamb_long.fit`."""
        return _given(
            {
                "id": _last(self.id),
                "time": _last(self.time),
                "features": parsing.names(self.features),
                "ignore": parsing.names(self.ignore),
                "max_features": parsing.values(_last(self.max_features)),
                "names_from": _last(self.names_from),
                "values_from": _last(self.values_from),
                "covariates": parsing.covariates(self.covariates),
                "families": parsing.for_features(self.family, "--family"),
                "levels": parsing.lists_by_name(self.levels, "--levels", "pain=none,mild,severe"),
                "trend": parsing.for_features(self.trend, "--trend"),
                "trials": parsing.for_features(self.trials, "--trials"),
                "exposure": parsing.for_features(self.exposure, "--exposure"),
                "transform": parsing.for_features(self.transform, "--transform"),
                "limits": parsing.limits(self.limits),
                "censored": parsing.for_features(self.censored, "--censored"),
                "volatility": parsing.volatility(self.volatility),
                "time_origin": _last(self.time_origin),
                "date_format": _last(self.date_format),
            }
        )


@dataclass(frozen=True, kw_only=True)
class Event:
    """The time to an event that a joint fit models."""

    event: Annotated[
        Text,
        text(
            "Model an event with the features: the columns with the end of follow-up, and with 0 "
            "for censoring or else the cause.",
            "TIME,STATUS",
        ),
    ] = None
    entry: Annotated[
        Text, text("At risk from: a column, a time or first_visit. By default 0.", "START")
    ] = None
    event_value: Annotated[Several, text("For other codes: those of the event.", "A,B")] = None
    censored_value: Annotated[Several, text("For other codes: those of censoring.", "A,B")] = None
    origin: Annotated[Text, text("The dates that follow-up is counted from.", "COLUMN")] = None
    event_covariates: Annotated[
        Several, text("The covariates of the hazard, or none. By default all.", "A,B")
    ] = None

    def keywords(self) -> dict[str, Any]:
        """That of `lamb_long.fit`."""
        covariates = parsing.names(self.event_covariates)
        given = _given(
            {
                "entry": None if self.entry is None else parsing.value(self.entry),
                "event_value": parsing.names(self.event_value),
                "censored_value": parsing.names(self.censored_value),
                "origin": self.origin,
                "covariates": [] if covariates == ["none"] else covariates,
            }
        )
        if self.event is None and not given:
            return {}
        if len(columns := parsing.names([self.event or ""]) or []) != 2:
            raise InputError(
                "--event must name the column with the end of follow-up and the one that says how "
                "it ended, as in --event years,died. A time of entry goes in --entry."
            )
        return {"event": {"time": columns[0], "event": columns[1]} | given}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How files are read."""

    sep: Annotated[Several, text("The separator of cells: a character, tab or space.", "MARK")] = (
        None
    )
    decimal: Annotated[Several, text("The decimal mark.", "MARK")] = None
    thousands: Annotated[Several, text("The mark between thousands.", "MARK")] = None
    encoding: Annotated[Several, text("The text encoding, such as cp1252.", "NAME")] = None
    sheet: Annotated[
        Several, text("The worksheet or layer. Repeat it, or give all, to stack sheets.", "NAME")
    ] = None
    skip_rows: Annotated[int | None, text("The number of rows above the header.", "COUNT")] = None
    na_values: Annotated[
        Several,
        text(
            "Further codes for a missing value; in all columns, some, or the matrix.", "[A,B=]C,D"
        ),
    ] = None

    def read_options(self) -> dict[str, Any]:
        """The dict of that name in Python."""
        sheet = self.sheet[0] if self.sheet and len(self.sheet) == 1 else self.sheet or None
        return _given(
            {
                "sep": _last(self.sep),
                "decimal": _last(self.decimal),
                "thousands": _last(self.thousands),
                "encoding": _last(self.encoding),
                "sheet": sheet,
                "skip_rows": self.skip_rows,
                "na_values": parsing.na_values(self.na_values),
            }
        )


@dataclass(frozen=True, kw_only=True)
class Tables(Reading):
    """The other tables, and how files are read."""

    subjects: Annotated[Several, text("A file of covariates, one row per subject.", "FILE")] = None
    samples: Annotated[
        Several,
        text("A sample sheet with the id and the time. FILE is then a matrix.", "FILE"),
    ] = None
    where: Annotated[
        Several,
        text("Use only the rows with these values; COLUMN= for empty cells.", "COLUMN=A,B"),
    ] = None
    visit_times: Annotated[
        Several, text("The time of each visit's label; LABEL= leaves one out.", "LABEL=TIME,...")
    ] = None
    missing_covariates: Annotated[
        Several, text("error (the default), fill, or drop those subjects.", "RULE")
    ] = None
    subjects_sheet: Annotated[Several, text("The worksheet in the --subjects file.", "NAME")] = None
    samples_sheet: Annotated[Several, text("The worksheet in the --samples file.", "NAME")] = None
    sample_names: Annotated[
        Several, text("The sheet's column of samples, or a form such as 'iBAQ {sample}'.", "COLUMN")
    ] = None
    feature_names: Annotated[Several, text("The matrix's column of feature names.", "COLUMN")] = (
        None
    )

    def keywords(self) -> dict[str, Any]:
        """Those that `lamb_long.fit` and `Fit.predict` share."""
        sheets = {
            "subjects_sheet": _last(self.subjects_sheet),
            "samples_sheet": _last(self.samples_sheet),
        }
        sheets |= {
            "sample_names": _last(self.sample_names),
            "feature_names": _last(self.feature_names),
        }
        return _given(
            {
                "subjects": _path(self.subjects),
                "samples": _path(self.samples),
                "where": parsing.where(self.where),
                "visit_times": parsing.visit_times(self.visit_times),
                "missing_covariates": _last(self.missing_covariates),
                "read_options": self.read_options() | _given(sheets),
            }
        )


@dataclass(frozen=True, kw_only=True)
class Chains:
    """How long to sample, and how many clusters to report."""

    method: Annotated[
        Text, text("mcmc (the default), or variational for large cohorts.", "NAME")
    ] = None
    seed: Annotated[int | None, text("The same seed gives the same result.", "NUMBER")] = None
    num_chains: Annotated[int | None, text("The number of chains, or of starts.", "COUNT")] = None
    num_warmup: Annotated[int | None, text("Sweeps to discard, per chain.", "COUNT")] = None
    num_samples: Annotated[int | None, text("Draws to keep, per chain.", "COUNT")] = None
    n_clusters: Annotated[int | None, text("Report exactly this many clusters.", "COUNT")] = None
    progress: Annotated[bool, Option(help="Show a progress bar.")] = True

    def keywords(self) -> dict[str, Any]:
        """Those of `lamb_long.fit`."""
        return _given(asdict(self))


@dataclass(frozen=True, kw_only=True)
class Model:
    """The rest of what `fit` can set."""

    thin: Annotated[int | None, text("Sweeps per kept draw.", "COUNT")] = None
    n_factors: Annotated[Text, text("auto, a count, or a share such as 0.95.", "VALUE")] = None
    max_clusters: Annotated[
        int | None, text("The cap on the number of mixture components.", "COUNT")
    ] = None
    fuse: Annotated[
        bool | None,
        Option(
            "--fuse/--no-fuse",
            help="Join components that no valley separates (the default).",
            show_default=False,
        ),
    ] = None
    calibrate: Annotated[
        bool | None,
        Option(
            "--calibrate/--no-calibrate",
            help="Report several clusters only on evidence against one population (the default).",
            show_default=False,
        ),
    ] = None
    until: Annotated[Text, text("What must settle: clusters (the default), or all.", "WHAT")] = None
    prior: Annotated[
        Several, text("Such as concentration=10,10; or just: paper.", "NAME=VALUE")
    ] = None
    device: Annotated[Text, text("cpu or gpu.", "NAME")] = None
    checkpoint: Annotated[Path | None, text("Save progress here, and resume from it.", "FILE")] = (
        None
    )

    def keywords(self) -> dict[str, Any]:
        """Those of `lamb_long.fit`."""
        keywords = asdict(self)
        prior = keywords.pop("prior")
        n_factors = None if self.n_factors is None else parsing.value(self.n_factors)
        priors = parsing.priors(prior) if prior else None
        return _given(keywords | {"n_factors": n_factors, "priors": priors})
