"""The experiment file, and the files of readings and meshes that it names."""
