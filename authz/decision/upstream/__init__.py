"""Step 6 of a decision: which shape of which Electric serves a grant."""
