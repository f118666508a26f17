"""Sampled signals to lag products and spectra, corrected for quantization."""
