"""All that was learned from the training table, so that new subjects are coded alike."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from ...families import FAMILIES, Entry
from ..reading import ReadOptions
from .event import Event
from .ranges import Ranges
from .scales import Transform
from .trends import Trend

Limits = tuple[float | None, float | None]
#: The exposure that is each sample's sum of counts, unless a column has this name.
TOTAL = "total"
SEPARATOR = ":"


def qualified(assay: str, name: str) -> str:
    """The name of an assay's feature or covariate, among those of all assays."""
    return f"{assay}{SEPARATOR}{name}"


class LimitColumns(NamedTuple):
    """The columns of each row's limits, and that which flags censored values."""

    lower: str | None = None
    upper: str | None = None
    flag: str | None = None


@dataclass(frozen=True)
class Term:
    """A design column, such as "age" or "sex[m]": scaled = (raw - center) / scale."""

    name: str
    center: float
    scale: float


@dataclass(frozen=True)
class Covariate:
    """A covariate column. `levels` is empty for a number; else its first is the reference."""

    name: str
    levels: tuple[str, ...]
    varying: bool

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of its design columns."""
        return tuple(f"{self.name}[{level}]" for level in self.levels[1:]) or (self.name,)


@dataclass(frozen=True)
class Feature:
    """One longitudinal outcome.

    Attributes
    ----------
    name, family, trend
        What it is called, and how it is modelled.
    levels
        The label of each code, for the Bernoulli, ordinal and categorical families.
    center, scale
        The linear predictor, in the user's units after ``transform``, is center + scale * the
        sampler's.
    terms
        The design columns that it is adjusted for.
    size_column
        The column of trials or exposure, if there is one.
    transform, limits
        The scale of a continuous feature, and the values at or beyond which it is censored.
    censored, volatile
        Whether its likelihood allows for bounds, and gives each subject a residual sd.
    limit_columns
        The columns that censor it row by row.
    assay
        Its assay, with which its name begins; empty in a fit of one table.
    """

    name: str
    family: str
    levels: tuple[str, ...]
    center: float
    scale: float
    trend: Trend
    terms: tuple[str, ...]
    size_column: str | None = None
    transform: Transform = Transform()  # noqa: RUF009 (it is frozen)
    limits: Limits = (None, None)
    censored: bool = False
    volatile: bool = False
    limit_columns: LimitColumns = LimitColumns()  # noqa: RUF009 (it is a tuple)
    assay: str = ""

    def renamed(self, name: str, terms: Mapping[str, str], assay: str) -> "Feature":
        """The same under other names, as a part of a whole or on its own."""
        return replace(
            self, name=name, terms=tuple(map(terms.__getitem__, self.terms)), assay=assay
        )

    @property
    def entry(self) -> Entry:
        """What the registry says of its family."""
        return FAMILIES[self.family]


#: Written only where they differ from these, so that format 1 keeps its fingerprints.
_PLAIN = {"transform": asdict(Transform()), "limits": (None, None), "censored": 0, "volatile": 0}
_PLAIN |= {"limit_columns": LimitColumns(), "assay": ""}


@dataclass(frozen=True)
class Clock:
    """How the time column becomes a number.

    Attributes
    ----------
    kind
        "number", "date" or "duration".
    origin
        What is subtracted: "none", "first_visit", "fixed" or "column".
    reference
        The fixed origin as text, or the name of the column that holds it.
    date_format
        The format of dates written as text, unless they were year-month-day.
    """

    kind: str = "number"
    origin: str = "none"
    reference: str | None = None
    date_format: str | None = None


@dataclass(frozen=True)
class Layout:
    """How the tables were read, so that new ones are read alike. It is no part of a fingerprint.

    Attributes
    ----------
    reading
        The read options.
    where
        Each column that selects rows, with the values that it may have.
    visit_times, visit_unit
        Each label of a visit with the time that it was given; or the unit that labels were read in.
    missing_covariates
        "error", "fill" or "drop".
    summed
        The counts whose sum is the exposure "total", if that was no column.
    unmodelled_parts
        The parts of a composition that count in its geometric mean, but are not features.
    """

    reading: ReadOptions = ReadOptions()  # noqa: RUF009 (it is frozen)
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    visit_times: tuple[tuple[str, float | None], ...] = ()
    visit_unit: str | None = None
    missing_covariates: str = "error"
    summed: tuple[str, ...] = ()
    unmodelled_parts: tuple[str, ...] = ()


#: What says how a table is read, in a `Schema` and in an `Assay`.
_READING = ("id", "time", "names_from", "values_from", "clock", "layout")


@dataclass(frozen=True)
class Assay:
    """How one of several tables was read. The covariates that are `apart` are its own."""

    name: str
    id: str | None
    time: str | None
    names_from: str | None
    values_from: str | None
    clock: Clock
    layout: Layout
    apart: tuple[str, ...]
    ranges: Ranges | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, name: str, schema: "Schema", apart: Collection[str] = ()) -> "Assay":
        """That of a table which was read on its own."""
        own = tuple(item.name for item in schema.covariates if item.name in apart)
        return cls(name, apart=own, **{key: getattr(schema, key) for key in _READING})

    def in_whole(self, covariate: Covariate) -> Covariate:
        """One of its covariates, as the whole fit names it."""
        name = covariate.name
        return replace(covariate, name=qualified(self.name, name) if name in self.apart else name)

    def term_names(self, covariates: Iterable[Covariate]) -> dict[str, str]:
        """The whole fit's name for each design column of its covariates."""
        pairs = (zip(item.terms, self.in_whole(item).terms, strict=True) for item in covariates)
        return {own: whole for each in pairs for own, whole in each}


@dataclass(frozen=True)
class Schema:
    """The columns, levels, scales and trends of a data set."""

    id: str | None
    time: str | None
    names_from: str | None
    values_from: str | None
    clock: Clock
    features: tuple[Feature, ...]
    covariates: tuple[Covariate, ...]
    baseline: tuple[Term, ...]
    varying: tuple[Term, ...]
    layout: Layout = Layout()
    #: Empty for one table. Like the layout, they are no part of a fingerprint.
    assays: tuple[Assay, ...] = ()
    #: Of the fitted panel, which supplies them. They are no part of the JSON.
    ranges: Ranges | None = field(default=None, compare=False, repr=False)
    #: Of a joint fit. New subjects need not have it.
    event: Event | None = None

    def span(self, assay: str) -> range:
        """The positions of an assay's features."""
        own = [k for k, feature in enumerate(self.features) if feature.assay == assay]
        return range(own[0], own[-1] + 1)

    def of_assay(self, name: str) -> "Schema":
        """That of one assay alone, with the names that its own table has."""
        assay, prefix = next(each for each in self.assays if each.name == name), qualified(name, "")
        features = [feature for feature in self.features if feature.assay == name]
        used = {term for feature in features for term in feature.terms}
        own = {qualified(name, covariate): covariate for covariate in assay.apart}
        covariates = [
            replace(item, name=own.get(item.name, item.name))
            for item in self.covariates
            if item.terms[0] in used
        ]
        terms = {whole: term for term, whole in assay.term_names(covariates).items()}
        return Schema(
            features=tuple(f.renamed(f.name.removeprefix(prefix), terms, "") for f in features),
            covariates=tuple(covariates),
            baseline=tuple(replace(t, name=terms[t.name]) for t in self.baseline if t.name in used),
            varying=tuple(replace(t, name=terms[t.name]) for t in self.varying if t.name in used),
            **{key: getattr(assay, key) for key in (*_READING, "ranges")},
        )

    def to_json(self, layout: bool = True) -> str:
        """Write the schema as JSON, which `from_json` restores exactly if it has the `layout`."""
        assays = tuple(replace(assay, ranges=None) for assay in self.assays)
        fields = asdict(replace(self, ranges=None, assays=assays))
        for record in (fields, *fields["assays"]):
            del record["ranges"]
        if self.event is None:
            del fields["event"]
        if not layout or not assays:
            del fields["assays"]
        if not layout or self.layout == Layout():
            del fields["layout"]
        fields["features"] = [
            {name: value for name, value in feature.items() if (name, value) not in _PLAIN.items()}
            for feature in fields["features"]
        ]
        return json.dumps(fields, allow_nan=False)

    def outline(self) -> str:
        """The JSON without the centres, scales and rotations, which follow from the data."""
        return json.dumps(json.loads(self.to_json(layout=False), object_hook=_without_derived))

    @classmethod
    def from_json(cls, text: str) -> "Schema":
        """Restore a schema that `to_json` wrote."""
        fields = json.loads(text, object_hook=lambda d: {k: _frozen(v) for k, v in d.items()})
        for record in (fields, *fields.get("assays", ())):
            record["clock"] = Clock(**record["clock"])
            if layout := record.get("layout"):
                record["layout"] = Layout(**layout | {"reading": ReadOptions(**layout["reading"])})
        fields["assays"] = tuple(Assay(**assay) for assay in fields.get("assays", ()))
        for feature in fields["features"]:
            feature["trend"] = Trend(**feature["trend"])
            feature["transform"] = Transform(**feature.get("transform", {}))
            feature["limit_columns"] = LimitColumns(*feature.get("limit_columns", ()))
        fields["features"] = tuple(Feature(**feature) for feature in fields["features"])
        fields["covariates"] = tuple(Covariate(**item) for item in fields["covariates"])
        for key in ("baseline", "varying"):
            fields[key] = tuple(Term(**item) for item in fields[key])
        if "event" in fields:
            fields["event"] = Event(**fields["event"])
        return cls(**fields)


def _without_derived(fields: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in fields.items() if k not in ("center", "scale", "rotation", "rates")}


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
