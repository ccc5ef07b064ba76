"""What is measured from an image alone: noise, JPEG compression, mosaics and outliers."""
