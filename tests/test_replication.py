"""A quick, seeded slice of the published tables, and the counting of their cells."""

import numpy as np
import pytest

from replication import compare, jobs, local_cue, verdicts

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
@pytest.mark.slow
def test_nine_in_ten_cells_agree(name):
    query, reps = SLICES[name]
    cells = compare.run(jobs.ALL[name]().query(f"status == 'reproduced' and {query}"), reps=reps)
    assert len(cells) >= 16
    assert compare.agrees(cells).mean() >= 0.9


def test_the_comparison_rejects_a_wrong_estimator():
    cells = jobs.newey2007().query("mu2 == 32 and k == 28 and estimator == 'HFUL'")
    cells = verdicts.judge("newey2007", compare.run(cells.assign(method="2sls"), reps=1000))
    assert list(cells.verdict) == ["differ", "differ"]
    assert verdicts.share_without_cause(cells) == 1


def test_a_local_cue_is_less_dispersed_than_the_global_one():
    query = "cp == 8 and m == 15 and clusters == 20 and z_clustered == 'no' and table == '9'"
    cells = local_cue.searched_cells().query(query)
    found = {reading: local_cue.run(cells, reading, 20).ours for reading in local_cue.READINGS}
    widest = found.pop("global")
    assert len(widest) == 5
    assert all(each.sum() < widest.sum() for each in found.values())


def test_every_cell_is_counted_once_and_no_cause_excuses_it():
    cells = jobs.hmln2007()
    is_odd = np.arange(len(cells)) % 2 == 1
    cells = cells.assign(ours=1.0, error=0.1, z=np.where(is_odd, 3.1, -2.9))
    cells.loc[0, "z"] = np.nan  # every fit failed
    cells.loc[cells.query("estimator == 'gmm' and table == '5'").index, "error"] = 0.4
    judged = verdicts.judge("hmln2007", cells)
    compared = judged[judged.verdict != "cannot be compared"]
    assert len(judged) - len(compared) == 288 + 288 + 24  # nonlinear, no moments, too uncertain
    assert list(compared.verdict == "agree") == list(compared.z == -2.9)

    heading, *lines = verdicts.report("hmln2007", judged).splitlines()
    assert heading == "hmln2007: 2,592 cells: 983 agree, 1,009 differ, 600 cannot be compared"
    assert sum(int(line.split()[0].replace(",", "")) for line in lines if ":" in line) == 2592
    assert "288 cells had 100 replications, not 7,000" in lines[-1]
