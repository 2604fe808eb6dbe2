"""The forecaster's accuracy, time and memory."""
