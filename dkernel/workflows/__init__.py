"""One module a command: job file to tasks to outputs."""
