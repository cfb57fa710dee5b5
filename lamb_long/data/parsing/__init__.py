"""From a column's cells to numbers, levels, dates and ids."""
