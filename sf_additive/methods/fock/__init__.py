"""Any circuit on a few modes or photons, simulated in the Fock basis with a proven error.

`schedule` turns gates into unitary steps on more modes, `cost` quotes them, `simulation` carries
them out on the `block`s of modes that have met, and `readout` asks the result. A block holds only
the photon totals that carry weight, and its `accuracy` counts what each step has lost.
"""
