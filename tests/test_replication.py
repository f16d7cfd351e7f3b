"""A quick, seeded slice of the published tables."""

import pytest

from replication import compare, jobs

SLICES = {
    "newey2007": ("mu2 == 32 and k > 0", 1000),
    "hmln2007": (
        "cp == 32 and m == 10 and (r2 == 0 or (clusters == 50 and z_clustered == 'yes'))",
        600,
    ),
    "ko2009": ("model == 'b' and n == 100 and c == 0.5", 500),
    "cs2015": ("table == '1' and setting in ['1.1', '3', '10']", 400),
}


@pytest.mark.parametrize("name", SLICES)
def test_nine_in_ten_cells_agree(name):
    query, reps = SLICES[name]
    cells = compare.run(compare.targets(jobs.ALL[name]().query(query)), reps=reps)
    assert len(cells) >= 16
    assert compare.share_agreeing(cells) >= 0.9


def test_the_comparison_rejects_a_wrong_estimator():
    cells = jobs.newey2007().query("mu2 == 32 and k == 28 and estimator == 'HFUL'")
    assert compare.share_agreeing(compare.run(cells.assign(method="2sls"), reps=1000)) == 0
