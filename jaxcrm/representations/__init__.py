"""Sequential representations. One file each: how it samples, what it drops, and what it costs."""
