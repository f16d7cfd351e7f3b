"""Covariances, measures of instrument strength, tests and confidence sets."""
