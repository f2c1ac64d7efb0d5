"""How loops are compiled with Numba, and the small kernels that several layers call."""
