"""Reading the user's formula, frame or arrays into one checked, named `Sample`.

Start at `from_formula`, `from_arrays` or `callables`, the three ways in. A formula is parsed into
terms (`formula`, `terms`), each factor's code is run (`expressions`, `formula_factors`), and the
terms become columns (`encoding`). All three ways collect the usable rows in a `RowMask`.

A gap is a missing value. A caution is a warning that is kept until the model announces it.
"""
