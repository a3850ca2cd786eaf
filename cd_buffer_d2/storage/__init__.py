"""Atomic files, the run folder, our formats, and every upgrade from an earlier version of one."""
