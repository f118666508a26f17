"""Find, check and order the frames of VDIF and Mark5B."""
