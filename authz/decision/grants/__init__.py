"""Steps 4 and 5 of a decision: what a caller may have, and whether the request keeps to it."""
