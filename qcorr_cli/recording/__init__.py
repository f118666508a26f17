"""Files to timed packed codes with validity. The only layer that imports baseband."""
