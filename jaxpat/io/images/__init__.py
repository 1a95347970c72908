"""Image files, one format a module. Each has `write`, and all but PNG have `read_fields`."""
