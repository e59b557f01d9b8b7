"""Turn a scenario into the problem to solve: a model, with its controls' intervals, bounds and budgets."""
