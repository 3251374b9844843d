"""What several commands share, and the parts too long for a command's own module."""
