"""Two sides aligned: streams and their facts, pairs, the grid of rows, and spans."""
