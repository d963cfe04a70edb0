"""Training data for learned methods: writing them, and reading them with torch."""
