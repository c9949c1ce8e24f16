"""From files and archives to tables of text."""
