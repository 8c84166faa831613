"""What every fit shares: its rounds, its diagnostics, its moves and its file."""
