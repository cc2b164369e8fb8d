"""The commands. Results go to standard output and errors to standard error."""
