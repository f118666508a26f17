"""Find, check and index the frames of VDIF and Mark5B.

A frame holds a fixed number of one thread's samples behind a time-stamped header. Frames may lie
out of order, and in several datastreams: series of bytes, such as files recorded side by side, in
each of which time runs forward. A slot is a frame's place in time, in frames since the epoch.
"""
