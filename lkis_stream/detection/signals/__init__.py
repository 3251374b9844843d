"""The kinds of evidence that make up a score, one module for each."""
