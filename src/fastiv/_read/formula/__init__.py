"""Reading a formula. Start at `from_formula`.

It is parsed into terms (`grammar`, `terms`), each factor's code is run (`expressions`, `factors`),
and the terms become columns (`encoding`). A `Recipe` does the same for new rows.
"""
