"""Each entry of the format registry has a module that defines what its kind of header needs."""

import pytest

from qcorr_cli.recording.formats.registry import FORMATS, HeaderKind


@pytest.mark.parametrize("entry", FORMATS, ids=lambda entry: entry.name)
def test_each_format_has_its_reader(entry):
    needed = {"recognizes", "open_blocks"}
    if entry.header_kind is HeaderKind.FRAME:
        needed = {"detect"} if entry.has_sync_word else {"detect", "detect_by_search"}
    assert needed <= vars(entry.reader).keys()
