"""When each subject was at risk, and how that ended."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float

from ...errors import InputError
from ..messages.phrases import quoted
from ..messages.remedies import remedy
from ..panel.arrays import Panel
from ..parsing.cells import Cells
from .clocks import Clock, other_clocks, read_clocks, time_names
from .columns import Outcomes
from .events import CENSORED, read_events
from .request import Columns, check_name

#: A caution that rests on a test needs a p-value under this, and so many subjects.
RARE, LEAST_SUBJECTS = 1e-3, 10


@dataclass(frozen=True)
class FollowUp:
    """Each subject is at risk after its entry, which may be minus infinity, and up to its time.

    Attributes
    ----------
    causes, names
        0 for censoring, 1 for the event and 2 for a competing one; and what those two are called.
    known
        Who was at risk at all.
    columns, label, reading
        The columns that were used, the name of the time axis, and how the events were read.
    """

    entries: Float[np.ndarray, " N"]
    times: Float[np.ndarray, " N"]
    causes: Float[np.ndarray, " N"]
    known: Bool[np.ndarray, " N"]
    names: tuple[str, ...]
    columns: tuple[str, ...]
    label: str
    reading: str
    notes: tuple[str, ...]

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.entries, self.times, self.causes


def collapse(
    outcomes: Outcomes, end: Clock, entry: Clock | None, cells: Cells, causes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Each subject's entry, time and cause. Its rows agree, or are intervals up to its event."""
    starts = np.full(len(causes), -np.inf) if entry is None else entry.values
    rows = pd.DataFrame({"who": outcomes.subject, "start": starts, "end": end.values})
    by = rows.groupby("who")
    last = by["end"].transform("max").to_numpy()
    earlier, notes = end.values < last, []
    rows = rows[~np.isnan(end.values)].drop_duplicates().sort_values(["who", "end"])
    before = rows.groupby("who")["end"].shift().reindex(range(len(causes))).to_numpy()
    if (ended := earlier & (causes != CENSORED)).any():
        own = outcomes.subject == outcomes.subject[ended][0]
        outcomes.per_subject(end.cells, np.where(own, end.values, np.nan))
    if entry is not None:
        entry.cells.refuse(
            starts > end.values, f"is later than {end.cells.name!r}", "Give both on one scale."
        )
        entry.cells.refuse(
            ~np.isnan(before) & ~np.isclose(starts, before, rtol=1e-9),
            "has an interval that does not begin where the subject's last one ended",
            "Give each subject one unbroken period at risk.",
        )
    elif earlier.any():
        notes.append(
            f"Subjects have several rows with different {end.cells.name!r}, and the last of each "
            "is used. If they are intervals, name the column of their beginnings in entry= "
            "(--entry). If they are different endpoints, choose one with where= (--where)."
        )
    entries = by["start"].min().reindex(range(len(outcomes.ids))).to_numpy()
    causes = outcomes.per_subject(cells, np.where(earlier, np.nan, causes))
    return entries, outcomes.per_subject(end.cells, last), causes, notes


def doubt_gaps(
    outcomes: Outcomes,
    names: list[str],
    times: np.ndarray,
    causes: np.ndarray,
    naming: Callable[[list[str]], str] = lambda names: remedy("time", names),
) -> list[str]:
    """A caution if the time is missing for most of the censored, or of the others, and no more."""
    for which, what in (
        (causes == CENSORED, "who were censored"),
        (causes > CENSORED, "with an event"),
    ):
        lacking = np.isnan(times) & which
        others = np.isnan(times) & ~which & ~np.isnan(causes)
        if lacking.sum() > max(which.sum() / 2, 2, 4 * others.sum()):
            rows = lacking[outcomes.subject]
            fills = [
                clock.cells.name
                for clock in other_clocks(outcomes, names)
                if clock.cells.present[rows].all() and not clock.cells.present.all()
            ]
            option = naming([*names, *(fills[:1] or ["COLUMN"])])
            return [
                f"{lacking.sum():,} of the {which.sum():,} subjects {what} have no "
                f"{quoted(names)}, so the results are biased without them. If their times are in "
                f"another column, name both, as in {option}."
            ]
    return []


def _doubt_entry(outcomes: Outcomes, taken: list[str], end: Clock, start: float) -> list[str]:
    """A caution if another column is below the time for everyone, as only an entry would be."""
    for clock in other_clocks(outcomes, taken) if end.kind == "number" else ():
        both = ~np.isnan(clock.values + end.values)
        x, t = clock.values[both], end.values[both]
        if clock.kind != "number" or len(x) < 0.9 * len(both) or not (x < t).all():
            continue
        by_chance = (np.searchsorted(np.sort(t), x, side="right") / len(t)).sum()
        single = (pd.Series(x).groupby(outcomes.subject[both]).nunique() == 1).all()
        if by_chance > LEAST_SUBJECTS and single and scipy.stats.spearmanr(x, t).statistic < 0.999:
            return [
                f"{clock.cells.label} is below {end.cells.name!r} for every subject, as a time of "
                f"entry is. All are taken to be at risk from {start:g}. If they were only from "
                f"then, give {remedy('entry', clock.cells.name)}."
            ]
    return []


def _check(columns: Columns, start: object) -> None:
    check_name("event", columns.event)
    for option in ("entry", "origin"):
        if (name := getattr(columns, option)) is not None:
            check_name(option, name)
    if start is not None and not (isinstance(start, Real) and 0 <= float(start) < np.inf):
        own = f" For each subject's own, give {remedy('entry', start)}." * isinstance(start, str)
        raise InputError(
            f"start must be a time of 0 or more, in the units of {columns.time!r}, not "
            f"{start!r}.{own}"
        )


def read_follow_up(
    panel: Panel, outcomes: Outcomes, columns: Columns, start: float | None
) -> FollowUp:
    """Follow-up from ``start`` on, or from each subject's entry if that is later."""
    _check(columns, start)
    names = time_names(outcomes, columns.time)
    end, entry = read_clocks(outcomes, columns)
    cells = outcomes.cells(columns.event, "whether the event happened")
    events = read_events(cells, columns.event_value, columns.censored_value)
    entries, times, causes, notes = collapse(outcomes, end, entry, cells, events.causes)
    taken = [*names, columns.event, *(x for x in (columns.entry, columns.origin) if x is not None)]
    missing = np.isnan(times + causes) | np.isnan(entries)
    early = ~missing & (times <= (-np.inf if start is None else start))
    brief = ~missing & ~early & (times <= entries)
    notes += outcomes.left_out(missing, f"without {' or '.join(map(repr, taken))}")
    notes += outcomes.left_out(early, f"whose follow-up ended by {start}")
    notes += outcomes.left_out(brief, "whose follow-up ended at entry")
    notes += [*doubt_gaps(outcomes, names, times, causes), *end.notes, *events.notes]
    if not (known := ~missing & ~early & ~brief).any():
        raise InputError(" ".join([*notes, "Nobody is left. Check the columns and start."]))
    entries = entries if start is None else np.maximum(entries, start)
    if entry is None and columns.origin is None:
        notes += _doubt_entry(outcomes, [*taken, panel.schema.id or ""], end, start or 0)
    delayed = np.ptp(entries[known]) > 0 if entry is not None else False
    if not delayed and (last_measured(panel) > entries)[known].any():
        notes += doubt_overlap(panel, times, known)
    label = " or ".join(map(str, names))
    if end.kind != "number" or columns.origin is not None:
        since = columns.origin or (columns.entry if end.kind == "date" else None)
        label = ("days" if end.kind != "number" else label) + f" since {since}" * bool(since)
    words = events.names, tuple(taken), label, events.reading, tuple(notes)
    return FollowUp(entries, times, causes, known, *words)


def doubt_overlap(
    panel: Panel, times: Float[np.ndarray, " N"], used: Bool[np.ndarray, " N"]
) -> list[str]:
    """A caution if those who were followed for longer were measured until later, in any units."""
    last, times = last_measured(panel)[used], times[used]
    if len(last) < LEAST_SUBJECTS or not np.ptp(last) or not np.ptp(times):
        return []
    if not scipy.stats.spearmanr(last, times, alternative="greater").pvalue < RARE:
        return []
    return [
        "Follow-up overlaps the measurements: those who were followed for longer were measured "
        f"until later, up to {panel.schema.time} = {last.max():.4g}. So the clusters have seen "
        "part of the survival that they are to explain. Fit only the measurements up to some time, "
        "and give that time as start= (--start)."
    ]


def last_measured(panel: Panel) -> Float[np.ndarray, " N"]:
    """The time of each subject's last measurement."""
    last = np.full(len(panel.ids), panel.time.min())
    np.maximum.at(last, panel.subject, panel.time)
    return last
