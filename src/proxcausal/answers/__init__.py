"""Questions to a model, and their answers in the data's own units."""
