"""The models topic: learned models, the verdicts on them, and which streams they serve."""
