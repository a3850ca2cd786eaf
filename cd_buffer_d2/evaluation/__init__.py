"""Detections and labels in, scores out."""
