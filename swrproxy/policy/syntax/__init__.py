"""How headers, dates, targets and patterns are written. No caching rule is here."""
