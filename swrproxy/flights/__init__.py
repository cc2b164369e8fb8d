"""Fetching for the cache: one flight for each key, in this worker and over all nodes."""
