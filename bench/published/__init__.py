"""Others' results: the file that holds them, those that ship here, and their use."""
