"""Filling the cache: flights, leases, the backlog of refreshes, warming and the queue."""
