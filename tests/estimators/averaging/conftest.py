"""The usual sample to average over."""

import pytest

import fastiv as iv
from tests.estimators.averaging.common import FORMULA
from tests.naive import averaging


@pytest.fixture
def data():
    return averaging.draw(1)


@pytest.fixture
def model(data):
    return iv.Model(FORMULA, data)
