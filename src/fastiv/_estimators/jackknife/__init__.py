"""The jackknife estimators, whose instruments leave out a row's own first-stage error."""
