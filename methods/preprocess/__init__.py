"""What happens to the data before a method sees them: units, merging and presmoothing."""
