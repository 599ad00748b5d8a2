"""A simulator for any `System`: its records and kernels, the code generated for a model, and its env."""
