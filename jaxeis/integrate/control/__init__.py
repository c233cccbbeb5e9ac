"""Choosing the next step."""
