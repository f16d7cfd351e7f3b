"""Every estimator, crossed with the table in docs/support.md."""

import pytest

import fastiv as iv
from fastiv._equation.needs import BASIS
from tests.cases import CASES, DATA, ESTIMATORS, FORMULA, LOCAL, Case, assert_right, read_table

# Advice on precision, which any four conditioning variables draw.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")


def test_the_table_has_one_cell_for_each_estimator_and_feature():
    listed = sorted((name, feature) for name, feature, _ in read_table())
    assert listed == sorted((name, feature) for name in ESTIMATORS for feature in CASES)


def declared_cell(name, feature):
    model = CASES[feature].model
    data = model._equation if isinstance(model, iv.Model) else model._moments
    unmet = [n for n in ESTIMATORS[name]._needs if n is not BASIS and not n.is_met(data)]
    return "yes" if not unmet else "warns" if all(n.only_warns for n in unmet) else "refuses"


def test_the_table_follows_from_what_the_estimators_declare():
    table = read_table()
    assert [(name, feature, declared_cell(name, feature)) for name, feature, _ in table] == table


@pytest.mark.parametrize(("name", "feature", "cell"), read_table())
def test_the_table_is_true(name, feature, cell):
    case, estimator = CASES[feature], ESTIMATORS[name]
    if cell == "refuses":
        assert case.reason
        with pytest.raises(iv.InputError, match=case.reason):
            case.model.fit(estimator)
    elif cell == "warns":
        with pytest.warns(iv.DependenceWarning, match="independent"):
            result = case.model.fit(estimator)
        assert_right(name, case, result)
    else:
        assert cell == "yes"
        assert_right(name, case, case.model.fit(estimator))


class TestReasons:
    def test_a_calibrated_design_checks_what_its_estimator_needs(self):
        with pytest.raises(iv.InputError, match="equal weight"):
            iv.designs.Calibrated(CASES["weights"].model, estimator=ESTIMATORS["CEL"])

    @pytest.mark.parametrize("name", ["EL", "ET", "GEL", "RGEL", "DIN"])
    def test_empirical_likelihood_takes_only_the_bartlett_kernel(self, name):
        with pytest.raises(iv.InputError, match="bartlett"):
            iv.Model(FORMULA, DATA, hac=iv.HAC(2, "parzen")).fit(ESTIMATORS[name])

    @pytest.mark.parametrize("name", ["RCUE2", "DIN", *LOCAL])
    def test_some_need_a_residual(self, name):
        y, X, Z, _ = Case().arrays()
        with pytest.raises(iv.InputError, match="from_residual"):
            iv.MomentModel(lambda b: Z * (y - X @ b)[:, None], [1.0]).fit(ESTIMATORS[name])
