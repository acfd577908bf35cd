"""Grids of campaigns, on the local devices or on Dask."""
