"""What other filesystems may leave of a recorded run. Nothing here mounts or runs anything.

A model turns the run's calls into changes, each of which reaches the medium whole or not at all.
A crash state is a cut between two calls, and the changes before it that were lost.
"""
