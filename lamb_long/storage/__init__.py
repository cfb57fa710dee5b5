"""Saved fits and checkpoints, in every format that was released."""
