"""From a file, a frame or an AnnData to a `Table`. Nothing here knows of features or models."""

from .files import read_table
from .options import ReadOptions, check_read_options

__all__ = ["ReadOptions", "check_read_options", "read_table"]
