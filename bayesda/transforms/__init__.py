"""Sine, cosine and spherical transforms of tensors, for a system's function or a model."""

from bayesda.transforms._sines import dct, dst, idct, idst
from bayesda.transforms._sphere import SphericalHarmonics

__all__ = ["SphericalHarmonics", "dct", "dst", "idct", "idst"]
