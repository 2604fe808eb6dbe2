"""The Yformer forecaster."""
