"""`learn`: a teacher labels unlabelled footage, the model trains on it, and a judge keeps or rejects that."""
