"""The public listener: connections, the hit lane, and the handler behind it."""
