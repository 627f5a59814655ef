"""A fit: how it is made, and its labelled estimates."""
