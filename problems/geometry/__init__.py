"""Where things are: shapes, bodies, their meshes, and domains known through points alone."""
