"""What the console has read from the topics, in a SQLite file that can always be made again."""
