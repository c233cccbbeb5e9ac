"""The methods. Each follows `protocol.Method`, and owns its step and its control."""
