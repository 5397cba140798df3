"""What the records and the packets say of the plant: the predictor and the filter."""
