"""detections.json again, in the formats of other tools. `exporter` drives a writer for each."""
