"""Time to delay: a polynomial, or the geometry of a baseline."""
