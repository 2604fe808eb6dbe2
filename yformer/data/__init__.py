"""From a tidy table to windows of numbers: table, timeline, grid, schema, split, windows."""
