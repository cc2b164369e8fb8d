"""Logs and counts. Nothing here may make a request wait."""
