"""The kinds of cluster that a cluster file can name, and what keeps those on SLURM in workers."""
