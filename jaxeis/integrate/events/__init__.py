"""Declared jumps, and events: their conditions, and finding their times."""
