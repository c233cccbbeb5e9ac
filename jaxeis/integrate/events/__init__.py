"""Watching the conditions of events, and finding the times at which they cross zero."""
