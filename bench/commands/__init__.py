"""The commands of ``anisobench``, one to a file.

Each imports what it needs when it is called, so that ``--help`` answers at once.
"""
