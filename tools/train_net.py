#!/usr/bin/env python
"""Train a source detector; the same as `cd-buffer train`."""

import sys

from cd_buffer_cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
