"""The public edge: arguments, arrays, outputs, labels and batches are checked here, once."""
