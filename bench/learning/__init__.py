"""What a model learns in a given time, with each kind of attention: `python -m bench.learning`."""
