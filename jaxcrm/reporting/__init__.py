"""What the library says to a person: progress, warnings and tables of text."""
