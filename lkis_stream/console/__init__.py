"""The console: a reader of the daemons' topics that shows what they did. It never scores."""
