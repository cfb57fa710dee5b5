"""The wording of errors and notes."""
