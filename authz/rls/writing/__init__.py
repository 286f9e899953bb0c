"""Writing a draft as files: a policy, and its first tests."""
