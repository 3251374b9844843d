"""The daemon: its configuration, its loop, and the parts that the loop turns."""
