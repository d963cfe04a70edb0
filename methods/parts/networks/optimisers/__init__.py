"""The optimisers, and the schedules that give each of their steps its points."""
