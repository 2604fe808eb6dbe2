"""What is trained and saved: a model, and what stands between it and the windows."""
