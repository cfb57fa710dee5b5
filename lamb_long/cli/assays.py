"""Several files as the assays of one fit, and flags whose value is for one of them: rna=VALUE."""

from collections.abc import Collection, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from .options import Columns, Tables


def data_of(files: Sequence[str], named: bool = False) -> Path | dict[str, Path]:
    """One file, or several by name. Without "NAME=", that is the file's up to the first dot."""
    found: dict[str, Path] = {}
    for text in files:
        name, equals, path = text.partition("=")
        if not equals or Path(text).expanduser().exists() or Path(name).name != name:
            name, path = Path(text).name.partition(".")[0], text
            if len(files) == 1 and (not named or Path(text).suffix.lower() == ".h5mu"):
                return Path(text)
        if name in found:
            raise InputError(
                f"{found[name]} and {path} would both be the assay {name!r}. Give each a name of "
                f"its own, as in first={found[name]} second={path}."
            )
        found[name] = Path(path)
    return found


def _own(given: Any, assay: str | None, assays: Collection[str]) -> Any:
    """Of a flag's values, those for this assay, or else those that name none."""
    if not isinstance(given, list):
        return given
    pairs = [
        (name, rest) if equals and name in assays else (None, text)
        for text in given
        for name, equals, rest in [text.partition("=")]
    ]
    own = [text for name, text in pairs if name == assay]
    return own or [text for name, text in pairs if name is None] or None


def keywords(
    data: Path | dict[str, Path], known: Collection[str], *groups: Columns | Tables
) -> Any:
    """Those of the groups of flags, as dicts by assay if there are several."""
    from ..data.reading.multimodal import modality_names

    assays = [*dict.fromkeys([*known, *(data if isinstance(data, dict) else modality_names(data))])]
    found: dict[str, Any] = {}
    for assay in assays or [None]:
        for group in groups:
            own = {f.name: _own(getattr(group, f.name), assay, assays) for f in fields(group)}
            for option, value in replace(group, **own).keywords().items():
                found[option] = value if assay is None else found.get(option, {}) | {assay: value}
    if assays and "time" in found:  # With "NAME=" alone, an assay has none.
        found["time"] = {assay: name or None for assay, name in found["time"].items()}
    return found


def inputs(data: Path | dict[str, Path], options: dict[str, Any]) -> list[Path | None]:
    """Every file that is read."""
    named = (data, options.get("subjects"), options.get("samples"))
    return [
        path for each in named for path in (each.values() if isinstance(each, dict) else [each])
    ]
