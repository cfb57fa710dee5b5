"""Longitudinal data as flat, sorted arrays."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ..parsing.ids import read_id, write_id
from .event import Fates
from .ranges import Ranges
from .schema import Schema

if TYPE_CHECKING:
    import xarray as xr

_MEASURED = {"subject": "i4", "feature": "i4", "time": "f8", "value": "f8", "size": "f8"}
#: How the reason begins for a feature that the user's cap leaves out, which needs no warning.
NOT_AMONG = "not among the"


def exclusions(records: Iterable[Iterable[str]]) -> pd.DataFrame:
    """The table of what was left out."""
    return pd.DataFrame(list(records), columns=["kind", "name", "reason"], dtype=str)


def left_out(excluded: pd.DataFrame) -> list[str]:
    """One message about such a table, unless it is empty."""
    excluded = excluded[~excluded["reason"].str.startswith(NOT_AMONG)]
    first = "; ".join(f"{kind} {name} ({why})" for kind, name, why in excluded.to_numpy()[:3])
    rest = len(excluded) - 3
    return [f"Left out: {first}" + (f"; and {rest} more." if rest > 0 else ".")] * bool(first)


class Unused(NamedTuple):
    """How an unused column groups the subjects, and what it would take to adjust for it.

    Attributes
    ----------
    codes
        Equal for subjects with the same value; -1 where that is not known.
    numbers
        Its values, if they are whole numbers. Words are not kept.
    gaps, dated
        Whether it has empty cells, and whether its type is that of dates or durations.
    """

    codes: Int[np.ndarray, " subjects"]
    name: str
    numbers: tuple[int, ...]
    gaps: bool
    dated: bool
    assay: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Measurements sorted by feature, subject, time and value.

    Attributes
    ----------
    schema
        The features and terms, and how they were coded.
    ids
        The user's ids, sorted.
    subject, feature
        Each measurement's position in `ids` and in `schema.features`.
    time, value
        In the user's units, with days for dates and durations and codes for levels.
    size
        The trials, the exposure or the geometric mean of a composition, and otherwise 1.
    side
        -1 where a value is censored from below, 1 where from above, and otherwise 0.
    baseline
        The scaled design columns that are constant within each subject.
    varying
        Those that are not; 0 where a feature does not use the column.
    excluded
        The kind, name and reason of each subject, feature or row that was left out.
    notes, cautions
        The choices that were made, and what deserves a warning.
    unused
        The columns that have no role, but few values. They are no part of a fingerprint.
    fates
        The follow-up of a joint fit's own subjects.
    """

    schema: Schema
    ids: pd.Index
    subject: Int[np.ndarray, " measurements"]
    feature: Int[np.ndarray, " measurements"]
    time: Float[np.ndarray, " measurements"]
    value: Float[np.ndarray, " measurements"]
    size: Float[np.ndarray, " measurements"]
    side: Int[np.ndarray, " measurements"]
    baseline: Float[np.ndarray, "subjects baseline"]
    varying: Float[np.ndarray, "measurements varying"]
    excluded: pd.DataFrame
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    unused: tuple[Unused, ...] = ()
    fates: Fates | None = None

    def __repr__(self) -> str:
        return (
            f"<Panel: {len(self.ids):,} subjects, {len(self.schema.features):,} features, "
            f"{len(self.value):,} measurements>"
        )

    def rows(self, feature_index: int) -> slice:
        """The positions of one feature's measurements."""
        bounds = np.array([feature_index, feature_index + 1], self.feature.dtype)
        return slice(*self.feature.searchsorted(bounds).tolist())

    @property
    def counts(self) -> Int[np.ndarray, " features"]:
        """The number of each feature's measurements."""
        features = np.arange(len(self.schema.features) + 1, dtype=self.feature.dtype)
        return np.diff(np.searchsorted(self.feature, features))

    def _measured_in(self, features: Iterable[int]) -> Bool[np.ndarray, " subjects"]:
        found = np.zeros(len(self.ids), bool)
        for index in features:
            found[self.subject[self.rows(index)]] = True
        return found

    def coverage(self) -> Bool[np.ndarray, "assays subjects"]:
        """Who has a measurement in each assay."""
        return np.array([self._measured_in(self.schema.span(a.name)) for a in self.schema.assays])

    def adjusted_for(self, term: str) -> Bool[np.ndarray, " subjects"]:
        """Who has a measurement of a feature with this design column. Others have its mean."""
        return self._measured_in(k for k, f in enumerate(self.schema.features) if term in f.terms)

    def of_assay(self, name: str) -> "Panel":
        """One assay's measurements under its own names, with the ids of the whole."""
        schema, span = self.schema, self.schema.span(name)
        rows = slice(self.rows(span[0]).start, self.rows(span[-1]).stop)
        arrays = {field: getattr(self, field)[rows] for field in (*_MEASURED, "side")}
        used = {term for k in span for term in schema.features[k].terms}
        arrays["feature"] = arrays["feature"] - span[0]
        arrays["baseline"] = self.baseline[:, [term.name in used for term in schema.baseline]]
        arrays["varying"] = self.varying[rows, [term.name in used for term in schema.varying]]
        return replace(self, schema=schema.of_assay(name), fates=None, **arrays)

    def recorded(self, feature_index: int) -> Float[np.ndarray, " n"]:
        """One feature's values, with those beyond a limit moved to it."""
        value = self.value[self.rows(feature_index)]
        low, high = self.schema.features[feature_index].limits
        return value if low is None and high is None else np.clip(value, low, high)

    def modelled(self, feature_index: int) -> Float[np.ndarray, " n"]:
        """One feature's values on the scale of its likelihood, before they are standardised."""
        transform = self.schema.features[feature_index].transform
        value = transform(self.recorded(feature_index))
        if transform.kind == "clr":
            return value - np.log(self.size[self.rows(feature_index)])
        return value

    def bounds(self, feature_index: int) -> str:
        """Where one feature is censored, such as "≤ 0.5 or ≥ 1000"; empty if it is not."""
        if not self.schema.features[feature_index].censored:
            return ""
        value, side = self.recorded(feature_index), self.side[self.rows(feature_index)]
        ends = (("≤", value[side < 0], np.max), ("≥", value[side > 0], np.min))
        return " or ".join(f"{sign} {end(own):.4g}" for sign, own, end in ends if len(own))

    def take(self, subject_positions: ArrayLike) -> "Panel":
        """Keep some subjects, each once and in the order of `ids`, under the same schema."""
        positions = np.asarray(subject_positions)
        if positions.dtype == bool:
            positions = np.flatnonzero(positions)
        kept = np.unique(positions % max(len(self.ids), 1)).astype(np.int32)
        # Searching takes time in proportion to what is kept, so a large panel can be cut up.
        spans = map(self.rows, range(len(self.schema.features)))
        found = [s.start + np.searchsorted(self.subject[s], [kept, kept + 1]) for s in spans]
        first, end = np.concatenate(found, axis=1)
        counts = end - first
        rows = np.arange(counts.sum()) + np.repeat(end - counts.cumsum(), counts)
        arrays = {name: getattr(self, name)[rows] for name in (*_MEASURED, "side", "varying")}
        renumbered = np.tile(np.arange(len(kept), dtype=np.int32), len(found))
        arrays["subject"] = np.repeat(renumbered, counts)
        fates = self.fates and self.fates.take(kept)
        unused = tuple(column._replace(codes=column.codes[kept]) for column in self.unused)
        return replace(
            self,
            ids=self.ids[kept],
            baseline=self.baseline[kept],
            unused=unused,
            fates=fates,
            **arrays,
        )

    def with_ranges(self) -> "Panel":
        """The panel, with a schema that knows its ranges, for new subjects to be compared with."""
        assays = (replace(a, ranges=Ranges.of(self.of_assay(a.name))) for a in self.schema.assays)
        if self.schema.assays:
            return replace(self, schema=replace(self.schema, assays=tuple(assays)))
        return replace(self, schema=replace(self.schema, ranges=Ranges.of(self)))

    def describe(self) -> pd.DataFrame:
        """How each feature is modelled, and its count, mean and standard deviation ("spread").

        For a Bernoulli or ordinal feature the mean and spread are those of the level codes, and
        an unordered one has none.
        """
        records = []
        for index, feature in enumerate(self.schema.features):
            value = self.value[self.rows(index)]
            numeric = len(value) > 0 and feature.entry.values != "unordered"
            records.append(
                {
                    "family": feature.family,
                    "trend": str(feature.trend),
                    "count": len(value),
                    "mean": value.mean() if numeric else np.nan,
                    "spread": value.std() if numeric else np.nan,
                    "levels": ", ".join(feature.levels),
                    "transform": "" if feature.transform.kind == "none" else str(feature.transform),
                    "censored": self.bounds(index),
                    "volatility": "by subject" if feature.volatile else "",
                }
            )
        names = pd.Index([feature.name for feature in self.schema.features], name="feature")
        return pd.DataFrame(records, names)

    def warnings(self) -> list[str]:
        """The cautions, and one message about what was left out, if anything was."""
        return [*self.cautions, *left_out(self.excluded)]

    def fingerprint(self, exact: bool = False) -> str:
        """A SHA-256 hash of the schema, the ids and the arrays.

        It leaves out what libraries round differently. ``exact`` gives that of format 1.
        """
        schema = self.schema.to_json(layout=False) if exact else self.schema.outline()
        digest = hashlib.sha256(schema.encode())
        digest.update(json.dumps([write_id(value) for value in self.ids]).encode())
        for name in (*_MEASURED, "baseline", "varying", *["side"] * (not exact)):
            array = getattr(self, name)
            if not exact and name in ("size", "baseline", "varying"):
                array = array.round(6) + 0.0
            digest.update(np.ascontiguousarray(array).ravel().data)
        for array in self.fates or ():
            digest.update(np.nan_to_num(array, nan=np.inf).round(9).data)
        return digest.hexdigest()

    def to_dataset(self) -> "xr.Dataset":
        """Convert to plain arrays and JSON attributes, which netCDF stores exactly.

        Each id is stored as text beside the name of its type. A design matrix without columns
        is left out.
        """
        import xarray as xr

        written = np.array([write_id(value) for value in self.ids], object).reshape(-1, 2)
        variables: dict[str, tuple] = {
            name: ("measurement", getattr(self, name)) for name in _MEASURED
        }
        variables |= {"id_type": ("ids", written[:, 0]), "id_text": ("ids", written[:, 1])}
        if self.side.any():
            variables["side"] = ("measurement", self.side)
        if self.schema.baseline:
            variables["baseline"] = (("ids", "baseline_term"), self.baseline)
        if self.schema.varying:
            variables["varying"] = (("measurement", "varying_term"), self.varying)
        if self.unused:
            variables["unused"] = (("column", "ids"), np.stack([c.codes for c in self.unused]))
        if self.fates:
            variables |= {f"event_{k}": ("ids", v) for k, v in self.fates._asdict().items()}
        attributes = {
            "schema": self.schema.to_json(),
            "id_index": json.dumps({"name": self.ids.name, "dtype": str(self.ids.dtype)}),
            "excluded": json.dumps(self.excluded.to_numpy().tolist()),
            "notes": json.dumps(self.notes),
            "cautions": json.dumps(self.cautions),
            "unused_columns": json.dumps([column[1:] for column in self.unused]),
        }
        return xr.Dataset(variables, attrs=attributes)

    @classmethod
    def from_dataset(cls, dataset: "xr.Dataset") -> "Panel":
        """Restore a panel from what `to_dataset` made."""
        index = json.loads(dataset.attrs["id_index"])
        values = list(map(read_id, dataset["id_type"].values, dataset["id_text"].values.tolist()))
        dtype = None if index["dtype"] == "str" else index["dtype"]
        arrays = {name: np.asarray(dataset[name], kind) for name, kind in _MEASURED.items()}
        for name, length in (("baseline", len(values)), ("varying", len(arrays["value"]))):
            arrays[name] = dataset[name].to_numpy() if name in dataset else np.zeros((length, 0))
        arrays["side"] = np.asarray(dataset.get("side", np.zeros(len(arrays["value"]))), np.int8)
        unused = [
            Unused(dataset["unused"].values[k], name, tuple(numbers), *rest)
            for k, (name, numbers, *rest) in enumerate(
                json.loads(dataset.attrs.get("unused_columns", "[]"))
            )
        ]
        fates = (dataset[f"event_{name}"].to_numpy() for name in Fates._fields)
        return cls(
            schema=Schema.from_json(dataset.attrs["schema"]),
            ids=pd.Index(values, dtype=dtype, name=index["name"], tupleize_cols=False),
            excluded=exclusions(json.loads(dataset.attrs["excluded"])),
            notes=tuple(json.loads(dataset.attrs["notes"])),
            cautions=tuple(json.loads(dataset.attrs["cautions"])),
            unused=tuple(unused),
            fates=Fates._make(fates) if "event_end" in dataset else None,
            **arrays,
        ).with_ranges()
