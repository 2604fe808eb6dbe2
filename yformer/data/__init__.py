"""From a file to windows of numbers.

files -> header -> numbers, dates, time_column -> reader: a tidy table
timeline, schema -> panel -> windows: what a network is given
"""
