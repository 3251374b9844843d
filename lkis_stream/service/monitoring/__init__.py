"""What the daemon tells its operators. docs/monitoring.md is the reference."""
