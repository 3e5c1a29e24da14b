"""A file for each family of workloads. Its run(device) yields the rows of its table."""
