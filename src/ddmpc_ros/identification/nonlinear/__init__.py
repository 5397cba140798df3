"""A nonlinear model from records alone: a sparse sum of products, fitted by maximum likelihood."""
