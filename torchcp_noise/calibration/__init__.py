"""From scores to a threshold: the signed CDF, its sketch, the methods and the diagnostics."""
