"""What the adaptive methods share in choosing their steps."""
