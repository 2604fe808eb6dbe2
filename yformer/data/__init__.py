"""From a file to windows of numbers: reader, timeline, windows."""
