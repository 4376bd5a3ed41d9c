"""What both plugins share: options, results, errors, concentration bounds and the runner.

This package knows no physics and is not public: import from `sf_additive` or `qiskit_additive`.
"""
