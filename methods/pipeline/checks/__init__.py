"""Checks of a user's data before solving, of a method's result, and of its fit."""
