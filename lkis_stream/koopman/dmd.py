"""Dynamic mode decomposition (Tu et al., 2014) of observables."""

from dataclasses import dataclass

import numpy as np

from lkis_stream.arrays import Complexes, Floats, Ints

# Directions this far below the largest singular value are rounding noise of single-precision training.
RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Spectrum:
    """The eigendecomposition of A in g(t+1) ≈ A·g(t), ascending in |λ|.

    With n observables of rank m, `modes` (right eigenvectors w) and `left` (z) are (n, m), and leftᴴ·modes = I.
    """

    eigenvalues: Complexes
    modes: Complexes
    left: Complexes

    def eigenfunctions(self, observables: Floats) -> Complexes:
        """φ = zᴴ·g for each row of observables (T, n), as (T, m)."""
        return observables @ self.left.conj()

    def continuous_eigenvalues(self, period: float) -> Complexes:
        """log(λ) / period: the real part is a growth rate, the imaginary part an angular frequency."""
        magnitude = np.maximum(np.abs(self.eigenvalues), np.finfo(np.float64).tiny)
        return (np.log(magnitude) + 1j * np.angle(self.eigenvalues)) / period

    def propagate(self, readout: Floats, steps: Ints) -> Floats:
        """(len(steps), n, m): the readouts of g(t) that predict g(t + step)·readout.

        Eigenvalues outside the unit circle are pulled onto it, so that no forecast grows without bound.
        """
        bounded = self.eigenvalues / np.maximum(np.abs(self.eigenvalues), 1.0)
        powers = bounded ** steps[:, None]
        faded = powers[:, :, None] * (self.modes.T @ readout)
        # Only the real part of the product is wanted, which is half the work.
        return np.hstack([self.left.real, self.left.imag]) @ np.concatenate([faded.real, faded.imag], axis=1)

    def propagator(self, steps: int) -> Floats:
        """The (n, n) matrix that moves rows of observables `steps` ahead."""
        return self.propagate(np.eye(len(self.modes)), np.array([steps]))[0]


def dmd(before: Floats, after: Floats) -> Spectrum:
    """Decompose the least-squares map from the rows of `before` (T, n) to the rows of `after` (T, n).

    Modes are projected on the span of `before`, which equals the exact modes at full rank and needs no division by λ.
    """
    right, singular, basis = np.linalg.svd(before, full_matrices=False)
    rank = max(1, int(np.sum(singular > RANK_TOLERANCE * singular[0])))
    basis = basis[:rank].T
    reduced = (basis.T @ after.T @ right[:, :rank]) / np.maximum(singular[:rank], np.finfo(np.float64).tiny)
    eigenvalues, vectors = np.linalg.eig(reduced)
    order = np.lexsort((-eigenvalues.imag, np.abs(eigenvalues)))
    vectors = vectors[:, order].astype(np.complex128)
    return Spectrum(
        eigenvalues=eigenvalues[order].astype(np.complex128),
        modes=basis @ vectors,
        left=basis @ np.linalg.pinv(vectors).conj().T,
    )
