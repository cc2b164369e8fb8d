"""May this copy be served, and which part of it?"""
