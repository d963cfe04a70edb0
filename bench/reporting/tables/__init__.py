"""The tables of a report, and their forms as text."""
