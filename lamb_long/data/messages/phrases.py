"""Phrases shared by the error messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def listing(items: Sequence[object], limit: int = 5, total: int | None = None) -> str:
    """Join the first few items, and count the others."""
    hidden = (len(items) if total is None else total) - limit
    shown = ", ".join(str(item) for item in items[:limit])
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def quoted(items: Iterable[object], limit: int = 5) -> str:
    """List names or cells in quotes, shortening long ones."""
    texts = [str(item) for item in items]
    short = [repr(text if len(text) <= 60 else text[:57] + "...") for text in texts[:limit]]
    return listing(short, limit, len(texts))


def nearest(name: str, choices: Iterable[str], cutoff: float = 0.65) -> str | None:
    """The choice that is spelt most like the name, if any comes close."""
    folded = {choice.casefold(): choice for choice in choices}
    if name.casefold() in folded:
        return folded[name.casefold()]
    close = get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def suggestion(name: str, choices: Iterable[str]) -> str:
    """Offer the nearest valid name, or else list the valid ones."""
    choices = list(choices)
    if (close := nearest(name, choices)) is not None:
        return f"Did you mean {close!r}?"
    return f"Choose from {quoted(choices, 12)}."


def counted(number: int, noun: str) -> str:
    """Such as "1 row" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    """A whole percentage that never rounds to a false 0% or 100%."""
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-12 else f"{share:.0%}"
