"""Starting clusters and running tasks on them.

Batch scripts that are already in a queue run `daily`, `node` and `sentinel` by name, so those modules must not move.
"""
