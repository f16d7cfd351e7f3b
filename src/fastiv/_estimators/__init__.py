"""The estimators, with one file or folder for each family."""
