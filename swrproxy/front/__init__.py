"""The public listener: connections, the hit lane, and the aiohttp handler behind it."""
