"""Spans to sums to rows. The one place that judges a row and raises its flags."""
