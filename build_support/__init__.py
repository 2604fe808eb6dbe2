"""How setup.py compiles csrc/. Nothing here imports torch, and none of it is installed."""
