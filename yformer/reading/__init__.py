"""From a file or a DataFrame to a tidy table. `reader` calls the steps in order."""
