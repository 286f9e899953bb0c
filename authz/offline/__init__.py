"""Decisions with no proxy and no Electric, for `explain`, `test`, `inspect`, `diff` and drafts."""
