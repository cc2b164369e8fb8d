"""What happens to one request: it is looked up, and then served, made to wait, or relayed."""
