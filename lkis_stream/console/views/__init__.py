"""Answers questions from the index, as the dicts that the routes and `status` give."""
