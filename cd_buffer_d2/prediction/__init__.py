"""The predictor, and the loop that runs it over footage."""
