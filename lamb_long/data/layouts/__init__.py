"""Bring tables of any layout to one row per visit, or one per measurement."""

from .arrangement import Roles, arrange, open_tables, read_by_subject

__all__ = ["Roles", "arrange", "open_tables", "read_by_subject"]
