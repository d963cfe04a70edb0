"""The result folder, its records, and those records as rows."""
