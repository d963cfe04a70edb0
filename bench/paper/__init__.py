"""Figures, tables and tests of significance that go into a paper as they are."""
