"""Tells people of incidents. A reader of the alarms topic, which the console's process runs."""
