"""The sweep on NVIDIA's GPUs, in Triton."""
