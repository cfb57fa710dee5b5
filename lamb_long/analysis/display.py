"""Results that read well both in a terminal and in a notebook."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator
from html import escape
from typing import TypeAlias

import numpy as np
import pandas as pd

WIDTH = 96


class Heading(str):
    """The title of a section."""


class Bullets(tuple[str, ...]):
    """A list of short statements."""


#: A plain string is a paragraph. A table's cells are already formatted, and its index is unused.
Block: TypeAlias = str | Bullets | pd.DataFrame


class Displayed(ABC):
    """A result that describes itself once, as blocks, for both text and HTML."""

    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    def __repr__(self) -> str:
        return "\n".join(map(as_text, self._blocks())).strip("\n")

    def _repr_html_(self) -> str:
        # The classes stop notebooks from reading dollar signs in users' names as mathematics.
        body = "\n".join(map(as_html, self._blocks()))
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def as_text(block: Block) -> str:
    """A block as wrapped lines."""
    if isinstance(block, Heading):
        return f"\n{block}"
    if isinstance(block, str):
        return textwrap.fill(block, WIDTH)
    if isinstance(block, Bullets):
        lines = (
            textwrap.fill(x, WIDTH, initial_indent="  - ", subsequent_indent="    ") for x in block
        )
        return "\n".join(lines)
    return textwrap.indent(block.to_string(index=False), "  ")


def as_html(block: Block) -> str:
    """A block as HTML, with all its text escaped."""
    if isinstance(block, Heading):
        return f"<h4>{escape(block)}</h4>"
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    if isinstance(block, Bullets):
        return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in block) + "</ul>"
    with pd.option_context("display.max_colwidth", None):
        return block.to_html(index=False, border=0, escape=True)


def flush_left(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Pad some columns and their headings, so that words line up on the left as text."""
    widths = {name: max(map(len, [name, *table[name]])) for name in columns}
    padded = table.assign(**{name: table[name].str.ljust(n) for name, n in widths.items()})
    return padded.rename(columns={name: name.ljust(n) for name, n in widths.items()})


def p_text(p_value: float) -> str:
    """A p-value as journals print it."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def significant(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, without an exponent."""
    return np.format_float_positional(value, digits, fractional=False, trim="-")
