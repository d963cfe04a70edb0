"""Quadratic finite elements on a mesh of triangles or tetrahedra."""
