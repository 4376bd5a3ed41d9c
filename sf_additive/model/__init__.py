"""Plain data and formulas: one-mode states, gates, the Gaussian channel and observables.

Conventions, all free of ħ:

- a = (x + ip)/2, so the vacuum has covariance 1. Real vectors are ordered x₀, p₀, x₁, p₁, ...
- A passive matrix T sends the coherent state |z⟩ to |Tz⟩.
- χ(β) = Tr[ρ D(β)] with D(β) = exp(β a† − β̄ a).
- A batch of points is a real array with two rows for each mode (real part, imaginary part) and
  one column for each point, so that kernels vectorise over the points.
"""
