"""Sums of lag products along a model, and from them complex ρ and spectra; narrow lines."""
