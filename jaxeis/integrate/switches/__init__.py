"""Places where `f` jumps, and the terms that they add to a derivative."""
