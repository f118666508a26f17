"""Damaged recordings never end in a traceback."""

import pytest

from benchmarks import fuzz


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_mutated_recordings_end_in_a_result_or_a_refusal(tmp_path, first):
    sources = fuzz.originals()
    assert {fuzz.attempt(seed, sources, tmp_path) for seed in range(first, first + 100)} == {
        "done",
        "refused",
    }
