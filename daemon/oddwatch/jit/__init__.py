"""Have the kernels that a stream needs compiled before its first step."""
