"""A `Request` in; an allow, a token or a denial out. Start at `decider.py`."""
