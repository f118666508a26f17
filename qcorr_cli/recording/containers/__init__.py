"""Supply a recording's bytes from files, from a recorder's disks or from a pipe."""
