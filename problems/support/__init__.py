"""Errors, formulas, text files, caching and plugin loading. Nothing here knows of problems."""
