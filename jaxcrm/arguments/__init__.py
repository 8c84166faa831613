"""Checks of what users pass, and batches of parameters."""
