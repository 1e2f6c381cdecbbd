"""Functional normalization of fMRI by resting networks."""

__version__ = "0.1.0"
