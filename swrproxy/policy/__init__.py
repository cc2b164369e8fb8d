"""The caching rules. No I/O and no clock: `now` is an argument, and decisions have reasons."""
