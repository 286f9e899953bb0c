"""Conditions and values: what a policy is turned into, and what a filter is printed from."""
