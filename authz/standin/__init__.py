"""A stand-in for Electric, for the demo. It shares no code with the service."""
