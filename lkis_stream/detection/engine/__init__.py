"""Scores rows of many streams, and owns what is kept for each of them."""
