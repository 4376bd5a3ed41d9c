"""A circuit with free gates, laid out for one pass each way: to the light, and to its derivatives.

In normal order a gate is r ↦ G r + s, and adds N to the covariance, which is 0 for the vacuum. Only
*taps* have an s or an N: preparations, squeezers, displacements and thermal noise. With Z the way
from each tap to the modes that are read, those have the mean Σ Zᵀs and the covariance Σ ZᵀNZ.
"""
