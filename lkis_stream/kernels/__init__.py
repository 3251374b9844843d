"""Numba plumbing: compiling, SIMD lanes and tiled products. The only folder that touches its internals."""
