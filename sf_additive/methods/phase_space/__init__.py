"""Integrals of the characteristic function (Theorem 1), by quadrature or by sampling."""
