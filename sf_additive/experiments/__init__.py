"""Check an experiment's samples against a model, and fit the model's noise to them."""
