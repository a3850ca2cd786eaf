#!/usr/bin/env python
"""Adapt a detector online and score it; the same as `cd-buffer adapt`."""

import sys

from cd_buffer_cli import main

if __name__ == "__main__":
    main(["adapt", *sys.argv[1:]])
