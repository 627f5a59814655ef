"""New data from a model, and what refits them: bootstraps and studies."""
