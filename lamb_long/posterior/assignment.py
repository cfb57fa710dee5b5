"""New subjects from their table to their probabilities, at once or partition by partition."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ..data import prepare_new
from ..data.features.cautions import similar_ids
from ..data.messages.phrases import quoted
from ..data.panel.arrays import left_out
from ..data.parsing.ids import sort_key
from ..data.reading.partitions import is_partitioned, map_partitions
from ..errors import InputError, NoRowsError
from .prediction import Predictor

#: Partitions may each have their own version of a caution. So many are given in full.
MOST_CAUTIONS = 10


class Assigned(NamedTuple):
    """Subjects by clusters, numbered from 0; who resembles none; and what deserves a warning."""

    probability: pd.DataFrame
    unfamiliar: list[Any]
    cautions: Sequence[str]
    excluded: pd.DataFrame

    def warnings(self) -> list[str]:
        messages = [*self.cautions, *similar_ids(self.probability.index), *left_out(self.excluded)]
        if strangers := self.unfamiliar:
            shown = ", ".join(map(str, strangers[:5])) + (", ..." if len(strangers) > 5 else "")
            messages.append(
                f"{len(strangers)} of {len(self.probability)} subjects resemble no cluster "
                f"({shown}). Their probabilities only say which is least far away."
            )
        return messages


def _assign(predictor: Predictor, options: Mapping[str, Any], data: Any) -> Assigned:
    panel = prepare_new(predictor.schema, data, **options)
    values, unfamiliar = predictor(panel)
    table = pd.DataFrame(values, panel.ids)
    return Assigned(table, panel.ids[unfamiliar].tolist(), panel.cautions, panel.excluded)


def _assign_part(
    predictor: Predictor, options: Mapping[str, Any], frame: pd.DataFrame
) -> Assigned | NoRowsError | None:
    try:
        return _assign(predictor, options, frame) if len(frame) else None
    except NoRowsError as error:  # Other partitions may have some.
        return error.with_traceback(None)


def _together(outcomes: Sequence[Assigned | NoRowsError]) -> Assigned:
    parts = [outcome for outcome in outcomes if isinstance(outcome, Assigned)]
    if not parts:
        errors = (outcome for outcome in outcomes if isinstance(outcome, NoRowsError))
        raise next(errors, InputError("There are no rows in any partition."))
    table = pd.concat([part.probability for part in parts])
    if len(twice := table.index[table.index.duplicated()].unique()):
        raise InputError(
            f"The ids {quoted(twice)} appear in several partitions. Give every subject one id of "
            "its own, written in one way."
        )
    counts = Counter(
        text
        for outcome in outcomes
        for text in (
            outcome.cautions
            if isinstance(outcome, Assigned)
            else [f"Nobody was assigned. {outcome}"]
        )
    )
    cautions = [
        text if count == len(outcomes) else f"In {count:,} of {len(outcomes):,} partitions: {text}"
        for text, count in counts.most_common(MOST_CAUTIONS)
    ]
    if len(counts) > MOST_CAUTIONS:
        cautions.append(
            f"The partitions gave {len(counts) - MOST_CAUTIONS:,} further warnings. Predict one "
            "partition at a time to read them."
        )
    # Each partition lists the other partitions' subjects of a ``subjects`` table as unmeasured.
    excluded = pd.concat([part.excluded for part in parts]).drop_duplicates()
    assigned = (excluded["kind"] == "subject") & excluded["name"].isin(table.index.map(str))
    unfamiliar = [id for part in parts for id in part.unfamiliar]
    keys = list(map(sort_key, table.index))
    table = table.iloc[sorted(range(len(keys)), key=keys.__getitem__)]
    return Assigned(table, unfamiliar, cautions, excluded[~assigned])


def assign(predictor: Predictor, data: Any, **options: Any) -> Assigned:
    """Place the subjects of a table, a Parquet folder or a Dask frame. See ``prepare_new``."""
    if not is_partitioned(data):
        return _assign(predictor, options, data)
    if options.get("samples") is not None:
        raise InputError(
            "A matrix with a sample sheet cannot be read partition by partition. Join the two into "
            "one table with a row for each visit."
        )
    outcomes = map_partitions(partial(_assign_part, predictor, options), data, predictor.schema.id)
    return _together([outcome for outcome in outcomes if outcome is not None])
