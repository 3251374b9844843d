"""Reads the topics into the index, and knows how far it has come."""
