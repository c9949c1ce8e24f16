"""What a table's columns are for, and the names of its series."""
