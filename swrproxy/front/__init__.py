"""The public listener, the handler behind it, a package for each protocol, and the hit lanes."""
