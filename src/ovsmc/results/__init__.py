"""What filters and learners return, and how it is drawn. Nothing here needs TensorFlow."""
