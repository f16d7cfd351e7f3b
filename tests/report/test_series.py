"""The quick Series of a result, against pandas' own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal

from fastiv._report import series


@pytest.fixture(params=["as it is", "without its private constructor"])
def labelled(request, monkeypatch):
    series._constructor.cache_clear()
    if request.param != "as it is":
        with monkeypatch.context() as patch:
            patch.setattr(pd.Series, "_from_mgr", None)
            assert series._constructor() is series._checked
    yield series.labelled
    series._constructor.cache_clear()


def test_it_is_an_ordinary_series(labelled):
    found = labelled(np.array([1.0, 2.0, np.nan]), ("a", "b", "c"), "estimate")
    wanted = pd.Series([1.0, 2.0, np.nan], ["a", "b", "c"], name="estimate")
    for use in (lambda s: s, lambda s: s[1:] * 2, lambda s: pickle.loads(pickle.dumps(s))):
        assert_series_equal(use(found), use(wanted))


def test_editing_one_changes_neither_its_views_nor_the_next(labelled):
    first = labelled(np.zeros(2), ("a", "b"), "estimate")
    view = first[:]
    first["a"], first.index.name = 5.0, "term"
    assert view.tolist() == [0, 0]
    assert labelled(np.zeros(2), ("a", "b"), "estimate").index.name is None
