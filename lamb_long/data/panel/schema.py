"""All that was learned from the training table, so that new subjects are coded alike."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from ...families import FAMILIES, Entry
from ..reading import ReadOptions
from .ranges import Ranges
from .scales import Transform
from .trends import Trend

Limits = tuple[float | None, float | None]
#: The exposure that is each sample's sum of counts, unless a column has this name.
TOTAL = "total"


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

    @property
    def entry(self) -> Entry:
        """What the registry says of its family."""
        return FAMILIES[self.family]


#: Written only where they differ from these, so that format 1 keeps its fingerprints.
_PLAIN = {"transform": asdict(Transform()), "limits": (None, None), "censored": 0, "volatile": 0}
_PLAIN |= {"limit_columns": LimitColumns()}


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
    #: Of the fitted panel, which supplies them. They are no part of the JSON.
    ranges: Ranges | None = field(default=None, compare=False, repr=False)

    def to_json(self, layout: bool = True) -> str:
        """Write the schema as JSON, which `from_json` restores exactly if it has the `layout`."""
        fields = asdict(replace(self, ranges=None))
        del fields["ranges"]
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
        fields["clock"] = Clock(**fields["clock"])
        if layout := fields.get("layout"):
            fields["layout"] = Layout(**layout | {"reading": ReadOptions(**layout["reading"])})
        for feature in fields["features"]:
            feature["trend"] = Trend(**feature["trend"])
            feature["transform"] = Transform(**feature.get("transform", {}))
            feature["limit_columns"] = LimitColumns(*feature.get("limit_columns", ()))
        fields["features"] = tuple(Feature(**feature) for feature in fields["features"])
        fields["covariates"] = tuple(Covariate(**item) for item in fields["covariates"])
        for key in ("baseline", "varying"):
            fields[key] = tuple(Term(**item) for item in fields[key])
        return cls(**fields)


def _without_derived(fields: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in fields.items() if k not in ("center", "scale", "rotation")}


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
