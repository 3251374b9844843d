"""What a user would run instead. Each is a script that needs nothing from this project."""
