"""Scan files, one format a module, and the steps from what they say to a `Scan`."""
