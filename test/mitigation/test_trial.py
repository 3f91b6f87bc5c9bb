"""The quick part of the trial. ``python -m test.benchmarks.trial`` runs the whole."""

import pandas as pd

from ..support.trial import failures, run_trial

EXPECTED_WARNINGS = "quality is bad|model misses|too strongly linked|^$"


def test_means_are_linear_and_their_intervals_cover():
    table = run_trial(range(36), sizes=(3, 7, 10, 16, 4, 24))
    assert failures(table) == []
    assert table["warnings"].str.contains(EXPECTED_WARNINGS).all()
    assert (table["warnings"] != "").mean() < 0.02


def test_each_target_can_fail():
    good = {"device": "sparse", "state": "W", "covered": True, "apart": 0.0, "cut": 0.0}
    table = pd.DataFrame([good] * 19 + [good | {"covered": False}])
    assert failures(table) == []
    for change in ({"covered": True}, {"covered": False}, {"apart": 0.4}, {"cut": 1.1}):
        assert failures(table.assign(**change))
