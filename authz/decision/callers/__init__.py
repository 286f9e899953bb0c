"""Step 3 of a decision: who a request is from."""
