"""Check whether the samples are the steady Gaussian noise that the estimators assume.

There is a module for each check: `levels`, `tones`, `bursts_and_misfit` and `changing_power`. It
defines what the check accumulates from an integration's own samples, and the test that raises its
flag. The other modules measure for them, or carry out their remedies.
"""
