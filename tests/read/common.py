"""What the tests of input share."""

from tests.support import (
    METHODS,
    assert_same_model,
)

# One estimator for each way of reading the rows.
FEW = [m for m in METHODS if str(m) in ("2sls", "liml", "hful", "ujive")]
CODED = "y ~ w0 + C(f) + [x0 ~ z0 + C(q)]"


def assert_same(model, expected, **keywords):
    assert_same_model(model, expected, methods=FEW, **keywords)
