"""What every fit shares: its moves and its file."""
