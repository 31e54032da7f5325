"""Answers by quadrature and from the Feynman–Kac equation."""
