"""The sections of the report, each from the files that a command has left in the output folder."""
