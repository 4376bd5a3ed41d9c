"""Split a sweep or an observable into queries, and have the chooser answer them."""
