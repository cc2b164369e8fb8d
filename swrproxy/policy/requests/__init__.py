"""Whose request is it? Its route, its key and its credentials."""
