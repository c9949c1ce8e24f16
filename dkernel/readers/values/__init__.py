"""From a table's cells to series and attributes."""
