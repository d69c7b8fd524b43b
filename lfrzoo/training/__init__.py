"""The cost, the optimiser stages, `fit`, initial models and `identify`."""
