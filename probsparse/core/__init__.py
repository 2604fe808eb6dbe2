"""What every variant shares. Nothing here knows a variant."""
