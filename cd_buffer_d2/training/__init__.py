"""Changes a detector's weights offline: with labels on the source set, or without on a camera's footage."""
