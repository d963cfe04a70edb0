"""The commands of ``anisobench``, one or a few related ones to a file.

Each imports what it needs when it is called, so that ``--help`` answers at once.
"""
