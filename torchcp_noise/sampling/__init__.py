"""Which units were checked, and what their checks show. Nothing here knows of classes.

A *unit* is an independent draw from the population: a row, a cluster of rows, or an example with
many tags. docs/certificate.md has the statistics.
"""
