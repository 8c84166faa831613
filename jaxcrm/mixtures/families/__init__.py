"""Families of components, all on the protocol of `Components`."""
