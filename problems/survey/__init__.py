"""What a method is given: a body, what drives it, and what was read where."""
