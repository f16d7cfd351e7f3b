"""Compiled loops, which take arrays and give back arrays and status codes. They are private.

A kernel checks nothing and raises nothing: its caller vouches for the shapes, and turns a status, a
NaN or an infinity into a message. It only reads an array unless its docstring says "overwritten".
Arrays hold float64 unless they are annotated otherwise, and an empty array often stands for None,
which would need a second compilation.

In the shapes, n counts rows, g endogenous regressors, l controls and k instruments. D(v) is the
diagonal matrix of v. `fastiv._equation.standard_form` defines Y, U, a and the projections.
"""

__all__: list[str] = []
