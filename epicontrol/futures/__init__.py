"""What a policy does in each of many futures. The ensembles and the analyses are built on this."""
