"""From the user's arguments to two checked records: the `IVP`, which is traced, and the `Options`, which are not."""
