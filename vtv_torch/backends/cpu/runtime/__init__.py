"""What all kernels run on: vectors, compilation, the cache on disk, and threads."""
