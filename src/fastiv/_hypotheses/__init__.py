"""The tests of a model, each a frozen value beside its equation and its source."""
