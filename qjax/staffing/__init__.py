"""The servers for each interval of a day."""
