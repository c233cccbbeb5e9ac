"""Choosing a scheme: the family, the losses and the search."""
