"""Arguments that arrive as an array, a data frame or a mapping, such as counts by label."""
