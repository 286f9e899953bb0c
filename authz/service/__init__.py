"""What a worker does around each decision: the check, the current policy and the shadow."""
