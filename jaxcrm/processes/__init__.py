"""Rate measures. One file a process: its density, and whatever it has in closed form."""
