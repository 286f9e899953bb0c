"""Holding a policy against its database, its Electric and its deployment."""
