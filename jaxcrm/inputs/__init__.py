"""Arguments, checks and tables: users' objects in, arrays and names out."""
