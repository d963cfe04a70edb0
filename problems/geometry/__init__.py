"""Where things are: boxes, and domains that are known through points alone."""
