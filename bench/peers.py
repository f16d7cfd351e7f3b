"""Other packages, each at its fastest settings."""

import formulaic
import numpy as np
import pytest

CENSUS = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"


def census_matrices(data):
    """y, X, Z and the controls without their intercept, dense and of full rank."""
    terms = "C(yob) + C(sob) + C(qob):C(yob) + C(qob):C(sob)"
    matrix = formulaic.model_matrix(terms, data, output="sparse").toarray().astype(float)
    y, X = data["lwage"].to_numpy(float), data[["educ"]].to_numpy(float)
    return y, X, np.ascontiguousarray(matrix[:, 60:]), np.ascontiguousarray(matrix[:, 1:60])


def ivmodels_liml(y, X, Z, controls):
    """The estimate alone: ivmodels' fit computes no standard error."""
    model = pytest.importorskip("ivmodels").KClass(kappa="liml")
    return model.fit(X, y, Z=Z, C=controls).coef_[0]


def linearmodels_liml(y, X, Z, controls):
    exog = np.column_stack([np.ones(len(y)), controls])
    model = pytest.importorskip("linearmodels").IVLIML(y, exog, X, Z)
    return model.fit(cov_type="unadjusted").params.iloc[-1]


def pyfixest_2sls(formula, data, vcov, **options):
    pyfixest = pytest.importorskip("pyfixest")
    return pyfixest.feols(formula, data, vcov=vcov, copy_data=False, store_data=False, **options)


def linearmodels_cue(y, X, Z, controls):
    exog = np.column_stack([np.ones(len(y)), controls])
    return pytest.importorskip("linearmodels").IVGMMCUE(y, exog, X, Z, center=False).fit()
