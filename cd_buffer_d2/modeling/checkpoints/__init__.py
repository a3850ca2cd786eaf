"""Detector checkpoints: reading the files that frameworks save, and loading them strictly."""
