"""A fitted model in production: a new process, awkward requests, and heavy load."""
