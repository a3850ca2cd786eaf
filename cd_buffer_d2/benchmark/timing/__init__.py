"""What `cd-buffer speed` measures."""
