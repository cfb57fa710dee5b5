"""One panel from those of several assays. Features are named as "rna:IL6"."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...errors import InputError
from ..messages.phrases import quoted
from ..parsing.ids import id_key, sort_key
from .arrays import Panel, exclusions
from .event import Event, Fates
from .schema import Assay, Covariate, Feature, Layout, Schema, Term, qualified

#: By assay, each of its subjects' position in the whole.
Places = Mapping[str, Int[np.ndarray, " n"]]
Column = Float[np.ndarray, " n"]


def merge(panels: Mapping[str, Panel], known: Schema | None = None) -> Panel:
    """The subjects of any assay, and the features of all. A `known` schema may have more assays."""
    ids, places = _subjects(panels)
    schema = known or _schema(panels, places, len(ids))
    assays, features = {assay.name: assay for assay in schema.assays}, list(schema.features)
    firsts = {name: schema.span(name).start for name in panels}
    for name, panel in panels.items():  # New data may censor a feature that the fit's did not.
        for k, own in enumerate(panel.schema.features, firsts[name]):
            features[k] = replace(own, name=features[k].name, terms=features[k].terms, assay=name)

    each = panels.items()
    arrays = {
        field: np.concatenate([getattr(panel, field) for panel in panels.values()])
        for field in ("time", "value", "size", "side")
    }
    arrays["subject"] = np.concatenate([places[name][panel.subject] for name, panel in each])
    arrays["feature"] = np.concatenate([panel.feature + firsts[name] for name, panel in each])
    raw = {name: _raw(panel, assays[name]) for name, panel in each}
    by_subject = [_by_subject(raw, term.name, places, len(ids)) for term in schema.baseline]
    by_row = [
        np.concatenate([raw[n].get(term.name, np.full(len(p.value), np.nan)) for n, p in each])
        for term in schema.varying
    ]
    if known is None:
        schema = replace(
            schema,
            baseline=_terms(schema.baseline, [column for column, _ in by_subject]),
            varying=_terms(schema.varying, by_row),
        )
    arrays["varying"] = _scaled(schema.varying, by_row, len(arrays["value"]))
    if any((np.diff(place) < 0).any() for place in places.values()):
        order = np.lexsort([arrays["subject"], arrays["feature"]])
        arrays = {field: array[order] for field, array in arrays.items()}
    doubts = [
        f"The assays differ in {term.name!r} for the subjects {quoted(ids[differs])}. The first "
        "assay's value is used."
        for term, (_, differs) in zip(schema.baseline, by_subject, strict=True)
        if differs.any()
    ]
    event, fates = _fates(panels, places, ids)
    return Panel(
        schema=replace(schema, features=tuple(features), event=event or schema.event),
        fates=fates,
        ids=ids,
        baseline=_scaled(schema.baseline, [column for column, _ in by_subject], len(ids)),
        excluded=_excluded(panels, ids),
        notes=_told({name: panel.notes for name, panel in each}),
        cautions=(*_told({name: panel.cautions for name, panel in each}), *doubts),
        unused=tuple(
            column._replace(assay=name, codes=_placed(column.codes, places[name], len(ids), -1))
            for name, panel in each
            for column in panel.unused
        ),
        **arrays,
    )


def _subjects(panels: Mapping[str, Panel]) -> tuple[pd.Index, Places]:
    """All ids, each as the first assay that has it writes it."""
    first, *others = (panel.ids for panel in panels.values())
    if all(map(first.equals, others)):
        return first, dict.fromkeys(panels, np.arange(len(first), dtype=np.int32))
    keys = {name: list(map(id_key, panel.ids)) for name, panel in panels.items()}
    written = {
        key: value
        for name in reversed(keys)
        for key, value in zip(keys[name], panels[name].ids.tolist(), strict=True)
    }
    order = pd.Index(sorted(written, key=lambda key: sort_key(written[key])))
    ids = pd.Index([written[key] for key in order], name=first.name, tupleize_cols=False)
    return ids, {name: order.get_indexer(own).astype(np.int32) for name, own in keys.items()}


def _placed(values: np.ndarray, place: Int[np.ndarray, " n"], n: int, other: float) -> np.ndarray:
    whole = np.full(n, other, values.dtype)
    whole[place] = values
    return whole


def _fates(
    panels: Mapping[str, Panel], places: Places, ids: pd.Index
) -> tuple[Event | None, Fates | None]:
    """Each subject's follow-up from whichever assays have it, which must agree."""
    told = {n: (p.schema.event, p.fates) for n, p in panels.items() if p.schema.event and p.fates}
    if not told:
        return None, None
    causes = [*dict.fromkeys(cause for event, _ in told.values() for cause in event.causes)]
    whole = np.full((3, len(ids)), np.nan)
    for name, (event, fates) in told.items():
        numbers = np.array([0, *(causes.index(cause) + 1 for cause in event.causes)])
        own = np.array([fates.entry, fates.end, numbers[fates.cause]])[:, fates.known]
        who = places[name][fates.known]
        if (clash := ~np.isnan(whole[1, who]) & ~np.isclose(whole[:, who], own).all(0)).any():
            raise InputError(
                f"Assay {name!r} differs from an earlier one in the event of the subjects "
                f"{quoted(ids[who[clash]])}. Give each subject one end of follow-up."
            )
        whole[:, who] = own
    fates = Fates(whole[0], whole[1], np.nan_to_num(whole[2]).astype(np.int8))
    return replace(event, causes=tuple(causes)), fates


def _raw(panel: Panel, assay: Assay) -> dict[str, Column]:
    """Each design column unscaled, by its name in the whole; NaN where no feature uses it."""
    schema, found = panel.schema, {}
    names = assay.term_names(schema.covariates)
    for term, column in zip(schema.baseline, panel.baseline.T, strict=True):
        found[term] = np.where(panel.adjusted_for(term.name), column, np.nan)
    for term, column in zip(schema.varying, panel.varying.T, strict=True):
        used = np.repeat([term.name in f.terms for f in schema.features], panel.counts)
        found[term] = np.where(used, column, np.nan)
    return {names[term.name]: column * term.scale + term.center for term, column in found.items()}


def _by_subject(
    raw: Mapping[str, Mapping[str, Column]], term: str, places: Places, n: int
) -> tuple[Column, np.ndarray]:
    """Each subject's first value of a term, and whether another assay has a different one."""
    whole, differs = np.full(n, np.nan), np.zeros(n, bool)
    for name in (name for name, columns in raw.items() if term in columns):
        own = _placed(raw[name][term], places[name], n, np.nan)
        differs |= ~np.isclose(own, whole, 1e-9, 1e-9) & ~np.isnan(own + whole)
        whole = np.where(np.isnan(whole), own, whole)
    return whole, differs


def _terms(terms: Sequence[Term], columns: Sequence[Column]) -> tuple[Term, ...]:
    pairs = zip(terms, columns, strict=True)
    return tuple(Term(t.name, float(np.nanmean(raw)), float(np.nanstd(raw))) for t, raw in pairs)


def _scaled(terms: Sequence[Term], columns: Sequence[Column], n: int) -> Float[np.ndarray, "n p"]:
    matrix = np.zeros((n, len(terms)))
    for k, (term, raw) in enumerate(zip(terms, columns, strict=True)):
        matrix[:, k] = np.nan_to_num((raw - term.center) / term.scale)
    return matrix


def _apart(panels: Mapping[str, Panel], places: Places, n: int) -> set[str]:
    """The covariates that are not the same thing in every assay, as a batch need not be."""
    raw = {name: _raw(panel, Assay.of(name, panel.schema)) for name, panel in panels.items()}
    kinds = {item for panel in panels.values() for item in panel.schema.covariates}
    names = [item.name for item in kinds]
    apart = {name for name in names if names.count(name) > 1}
    for item in (item for item in kinds if item.name not in apart and not item.varying):
        if any(_by_subject(raw, term, places, n)[1].any() for term in item.terms):
            apart.add(item.name)
    return apart


def _schema(panels: Mapping[str, Panel], places: Places, n: int) -> Schema:
    """That of the whole, but with the centres and scales of single assays."""
    apart, schemas = _apart(panels, places, n), [panel.schema for panel in panels.values()]
    assays = [Assay.of(name, own, apart) for name, own in zip(panels, schemas, strict=True)]
    features: list[Feature] = []
    covariates: dict[Covariate, None] = {}
    terms: dict[str, Term] = {}
    for assay, own in zip(assays, schemas, strict=True):
        names = assay.term_names(own.covariates)
        features += [
            f.renamed(qualified(assay.name, f.name), names, assay.name) for f in own.features
        ]
        covariates |= dict.fromkeys(map(assay.in_whole, own.covariates))
        terms |= {names[t.name]: replace(t, name=names[t.name]) for t in own.baseline + own.varying}
    first, layouts = schemas[0], [own.layout for own in schemas]
    timed = next((own for own in schemas if own.time is not None), first)
    rules = {layout.missing_covariates for layout in layouts}
    layout = Layout(
        reading=first.layout.reading,
        where=tuple(item for item in first.layout.where if all(item in x.where for x in layouts)),
        missing_covariates=next(rule for rule in ("fill", "drop", "error") if rule in rules),
    )
    baseline, varying = (
        tuple(terms[term] for item in covariates if item.varying == varies for term in item.terms)
        for varies in (False, True)
    )
    columns = first.id, timed.time, None, None, timed.clock
    return Schema(*columns, (*features,), (*covariates,), baseline, varying, layout, (*assays,))


def _excluded(panels: Mapping[str, Panel], ids: pd.Index) -> pd.DataFrame:
    """A subject is not left out for having no measurement in one of the assays."""
    records, fitted = [], set(map(id_key, ids))
    for assay, panel in panels.items():
        for kind, name, reason in panel.excluded.to_numpy():
            if kind == "feature":
                records.append((kind, qualified(assay, name), reason))
            elif kind != "subject" or reason != "no measurement":
                records.append((kind, name, f"{reason}, in assay {assay!r}"))
            elif name not in fitted:
                records.append((kind, name, reason))
    return exclusions(dict.fromkeys(records))


def _told(texts: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """Each sentence with its assay, unless all have it."""
    shared = set.intersection(*map(set, texts.values()))
    pairs = ((name, text) for name, own in texts.items() for text in own)
    return (*dict.fromkeys(t if t in shared else f"In assay {n!r}: {t}" for n, t in pairs),)
