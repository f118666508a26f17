"""Make recordings whose correlation is known, for `qcorr simulate`.

settings.py holds the request, and recording_plan.py settles the formats, with
scheduled_recordings.py under --vex. channel_signal.py makes the voltages, with the tones, pulses
and bursts of injected_signals.py, and frame_writer.py packs their quantized levels into frames.
"""
