"""A file per format: what its headers say."""
