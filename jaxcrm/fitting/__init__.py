"""The saved file, which the ready fits share."""
