"""The fringe search: planes of delay and rate, their peaks, and what to make of them."""
