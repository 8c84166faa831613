"""Choosing a level, a free parameter and a representation."""
