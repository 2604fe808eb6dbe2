"""The blocks variant: every query gets exact attention over the few blocks of keys that it picks.

`layout` says which keys form a block and how many blocks a query keeps. The stages `pick` and
`attend_blocks` are defined in plain PyTorch in `reference`, and are made ops in `ops`.
"""
