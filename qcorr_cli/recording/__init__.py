"""Turn recordings into packed samples with their times and their validity.

`opening` opens a recording, and `recording_interface` says what it then offers. `containers`
supplies the bytes, and `formats` knows what each format's headers say. `frames` and `blocks` index
the two kinds of time-stamped unit, and the cursor in `time_ordered_cursor` hands out the samples of
either. Only this package and the simulator import baseband.
"""
