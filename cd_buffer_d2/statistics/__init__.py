"""Feature statistics: of a batch, of the source set, and the distances between the two."""
