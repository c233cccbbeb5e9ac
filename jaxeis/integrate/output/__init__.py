"""From steps to a `Solution`."""
