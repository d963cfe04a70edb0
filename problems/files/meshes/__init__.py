"""Meshes from other programs' files."""
