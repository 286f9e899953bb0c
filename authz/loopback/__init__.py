"""Running the parts of a deployment on this machine, for the demo, tests and benchmarks."""
