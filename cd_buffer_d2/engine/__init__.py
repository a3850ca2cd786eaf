"""Trainers, the predictor, and the adaptation step that they share."""
