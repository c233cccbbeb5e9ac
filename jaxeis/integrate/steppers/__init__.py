"""One step. Every stepper follows `protocol.Stepper`."""
