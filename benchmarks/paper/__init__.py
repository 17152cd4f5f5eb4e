"""The studies of Bortolotti et al. (arXiv 2501.18060): `python -m benchmarks.paper`."""
