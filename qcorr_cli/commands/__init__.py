"""A file per command, which only wires the packages below together."""
