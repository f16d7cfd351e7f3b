"""Reading the user's formula, frame or arrays into one checked, named `Sample`.

Start at `formula`, `from_arrays` or `callables`, the three ways in. All collect the usable rows in
a `RowMask`. A gap is a missing value. A caution is a warning that is kept until the model announces
it.
"""
