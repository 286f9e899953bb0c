"""Row-level security: drafting a policy from it, and holding a policy against it."""
