"""A context-mixing entropy stage for other coders' kernels. mixing.h explains its use."""
