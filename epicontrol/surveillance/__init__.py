"""Turn the figures that an agency publishes into observations of a model.

`describe.py` makes an `Observation` from its settings. For a file, `columns.py` finds each one's column,
`infer.py` fills in what the file itself says, and `read.py` makes the `ObservedSeries`.
"""
