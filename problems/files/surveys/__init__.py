"""The files of resistivity instruments and programs, which bring their own excitations."""
