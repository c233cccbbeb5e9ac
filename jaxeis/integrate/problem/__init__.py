"""From the user's arguments to a `System`."""
