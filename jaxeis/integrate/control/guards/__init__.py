"""Reasons, other than the error estimate, to shorten or refuse a step. Each is a `Guard`."""
