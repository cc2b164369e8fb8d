"""Fetches that no client has asked for: the backlog of refreshes, warming, and the queue."""
