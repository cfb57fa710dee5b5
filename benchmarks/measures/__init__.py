"""The measures of ``benchmarks.speed``. Each yields rows of a table."""
