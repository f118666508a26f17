"""Where a recording's bytes come from: files, their parts, or a pipe."""
