"""Array algorithms. Nothing here knows of pandas or of names."""
