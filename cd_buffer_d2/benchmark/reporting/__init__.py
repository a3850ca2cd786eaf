"""Tables, plots and pictures of finished runs. Nothing here knows a model or a config."""
