"""`minimize`, the front end for Python functions: its arguments and finite differences."""
