"""CPU shortcuts for many scores just below one. They count a chunk as it is scored."""
