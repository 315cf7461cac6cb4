"""Crash-testing a user's program."""
