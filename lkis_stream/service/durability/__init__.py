"""What makes a crash harmless: commits, checkpoints and restores."""
