"""Entries that others send in, their checks, and the page that ranks them."""
