"""Fits of a Dask DataFrame. The rows stay in their partitions; sums come to the client."""
