"""What `info` looks at in one recording: samplers, codings, narrow lines and partners."""
