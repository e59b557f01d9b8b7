"""Turn the figures that an agency publishes into observations of a model.

`describe.py` says what each observation is, `columns.py` finds it in a file, and `observed.py` puts its
figures on the model's clock, allowing for the habits of reporting that `reporting.py` detects.
"""
