"""Runs a method over labelled streams and scores it."""
