"""Many runs: controllers by seeds, in local processes or on a Dask cluster."""
