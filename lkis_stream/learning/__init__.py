"""The learner: a process of its own that reads the input, and trains, judges and publishes models."""
