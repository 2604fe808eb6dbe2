"""`yformer benchmark`: research data sets under one protocol, beside the published figures."""
