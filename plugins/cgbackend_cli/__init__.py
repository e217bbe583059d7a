"""The `cgbackend` command: run, solve, compare, bench and methods.

This file imports nothing, since the script of `cgbackend run` imports it.
"""
