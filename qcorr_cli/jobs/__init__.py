"""Plan spans, run them, yield rows."""
