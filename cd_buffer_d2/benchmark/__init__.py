"""Methods x conditions x seeds: from a description file to finished cells and their report."""
