"""Multilinear elements on a voxel grid, for images and large 3D data."""
