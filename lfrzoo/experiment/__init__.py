"""Which signal to play: a first test, and the next one from a model."""
