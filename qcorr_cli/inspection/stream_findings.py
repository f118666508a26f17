"""Run every check of `qcorr info` on each stream's snippets, and gather the findings."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcorr_cli import interrupts
from qcorr_cli.array_helpers import ratio
from qcorr_cli.inspection.coding_faults import SWAPPED, coding_remedy, is_swapped
from qcorr_cli.inspection.frame_check_and_snippets import DecodedSnippets
from qcorr_cli.inspection.sampler_health import SamplerReport, examine_sampler
from qcorr_cli.inspection.suggested_pairs import Partners, find_partners
from qcorr_cli.inspection.tones_and_combs import StreamLines, examine_lines
from qcorr_cli.job_request import ReadingSettings
from qcorr_cli.observation.stream_properties import Stream
from qcorr_cli.output.number_formatting import number_ranges
from qcorr_cli.recording.recording_interface import RecordingDescription

_MIN_SAMPLES_FOR_SWAP = 256
"""The fewest samples that can show swapped bits."""


@dataclass(frozen=True)
class StreamFindings:
    """The results of the checks on one recording. Each list but `partners` is indexed by stream."""

    description: RecordingDescription
    streams: list[Stream]
    samplers: list[SamplerReport]
    lines: list[StreamLines]
    partners: list[Partners]

    @property
    def has_faults(self) -> bool:
        """True if any sampler has a fault. Tones are no fault: stations inject them on purpose."""
        return any(sampler.faults for sampler in self.samplers)

    def notes(self, reading: ReadingSettings) -> list[str]:
        """Return the cause and cure of each fault whose verdict does not explain itself."""
        notes = []
        for fault in dict.fromkeys(fault for sampler in self.samplers for fault in sampler.faults):
            if remedy := coding_remedy(fault, self.description.format, reading):
                faulty = [i for i, sampler in enumerate(self.samplers) if fault in sampler.faults]
                notes.append(f"in stream(s) {number_ranges(faulty)}, {remedy}")
        return notes

    def of_stream(self, index: int) -> dict[str, Any]:
        """Return one stream's entry in the report.

        Its frequencies are in Hz, or in turns per sample if the sample rate is unknown.
        """
        stream, sampler, lines = self.streams[index], self.samplers[index], self.lines[index]
        thread, channel = divmod(index, self.description.coding.n_channels)
        rate, counts = float(self.description.sample_rate or 1), sampler.counts
        return {
            "stream": index,
            "thread": self.description.thread_ids[thread],
            "channel": channel,
            "n": int(counts[:, 0].sum()),
            "shares": ratio(counts.sum(axis=1), counts.sum()).tolist(),
            "threshold": sampler.step,
            "offset": sampler.offset,
            "lines": (lines.frequencies * rate).tolist(),
            "verdict": ", ".join(sampler.faults + ["tones"] * bool(len(lines.frequencies))) or "ok",
            "line_share": lines.share,
            "comb": _comb_report(lines, rate),
            "name": stream.name,
            "sky_freq": None if stream.sky_freq is None else float(stream.sky_freq),
            "polarization": stream.polarization,
        }


def examine_streams(
    snippets: DecodedSnippets, description: RecordingDescription, streams: list[Stream]
) -> StreamFindings:
    """Return the findings on every stream.

    Samplers and lines are checked in all the snippets. Partners and swapped bits, which cost more,
    are sought only in the first `n_leading` samples.
    """
    samplers, lines = [], []
    for levels, valid, stream in zip(snippets.levels, snippets.valid, streams, strict=True):
        interrupts.check()
        samplers.append(examine_sampler(levels, valid, description.coding.n_levels))
        lines.append(examine_lines(levels, valid, samplers[-1], stream.band))

    levels, valid = (
        snippets.levels[..., : snippets.n_leading],
        snippets.valid[:, : snippets.n_leading],
    )
    values = np.stack([sampler.values(levels[i], valid[i]) for i, sampler in enumerate(samplers)])
    partners = find_partners(
        values, valid.sum(axis=1), [stream_lines.bins for stream_lines in lines], streams
    )

    if description.coding.bits == 2 and snippets.n_leading >= _MIN_SAMPLES_FOR_SWAP:
        partner_of = {pair.x: pair.y for pair in partners} | {pair.y: pair.x for pair in partners}
        for index, sampler in enumerate(samplers):
            partner_index = partner_of.get(index)
            both_valid = (
                valid[index] if partner_index is None else valid[index] & valid[partner_index]
            )
            partner = None if partner_index is None else levels[partner_index]
            if not sampler.faults and is_swapped(levels[index], both_valid, partner):
                samplers[index] = replace(sampler, faults=[SWAPPED])
    return StreamFindings(description, streams, samplers, lines, partners)


def _comb_report(lines: StreamLines, rate: float) -> dict[str, Any] | None:
    """Return a comb's entry in the report, or None if the lines form no comb.

    Its frequencies keep only the digits that are known, so that like combs compare equal.
    """
    if (comb := lines.comb) is None:
        return None
    # Teeth are placed to about a tenth of a bin, and the spacing gains from their number.
    error = rate / len(lines.bins) / 4
    spacing = round(comb.spacing * rate, -math.ceil(math.log10(error * 4 / comb.n_teeth)))
    decimals = -math.ceil(math.log10(error))
    offset = round(comb.offset * rate, decimals)
    return {
        "spacing": spacing,
        "offset": offset if offset < round(spacing, decimals) else 0.0,
        "teeth": comb.n_teeth,
        "share": comb.share,
    }
