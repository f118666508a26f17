"""Damaged recordings never end in a traceback."""

import pytest

from benchmarks import fuzz


@pytest.mark.slow
@pytest.mark.parametrize(("n_mutations", "whole_share"), [(300, 0), (60, 1)])
def test_mutated_recordings_end_in_a_result_or_a_refusal(tmp_path, n_mutations, whole_share):
    sources = fuzz.originals()
    outcomes = {fuzz.attempt(seed, sources, tmp_path, whole_share) for seed in range(n_mutations)}
    assert outcomes == {"done", "refused"}
