"""One worker. parts.py wires it together; worker.py starts, reloads and drains it."""
