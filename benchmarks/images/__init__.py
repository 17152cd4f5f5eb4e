"""Section 8's pipeline, from images to prediction sets: `python -m benchmarks.images`."""
