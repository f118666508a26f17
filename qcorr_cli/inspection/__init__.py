"""Inspect the samples of one recording, for `qcorr info`.

`frame_check_and_snippets` decodes a bounded part of the recording. `stream_findings` then checks
each stream's sampler (`sampler_health`) and coding (`coding_faults`), looks for narrow lines
(`tones_and_combs`), and finds which streams correlate (`suggested_pairs`).
"""
