"""The probability of the data under a model. `interface` says what a likelihood can do."""
