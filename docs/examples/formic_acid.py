"""The photoelectron spectrum of formic acid, cold and hot.

The parameters are those of Huh et al., Nature Photonics 9, 615 (2015), as Strawberry Fields has
them. Usage: python docs/examples/formic_acid.py [picture.png]
"""

import sys

from sf_additive import vibronic_spectrum
import matplotlib.pyplot as plt
from strawberryfields.apps.data import Formic

molecule = Formic()
_, axes = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
for ax, kelvin in zip(axes, (0, 1000), strict=True):
    spectrum = vibronic_spectrum(
        molecule.w, molecule.wp, molecule.Ud, molecule.delta, temperature=kelvin
    )
    strongest = spectrum.intensities.argmax()
    height, energy = spectrum.intensities[strongest], spectrum.energies[strongest]
    print(f"At {kelvin} K the strongest line is {height:.5f}, at {energy:.0f} cm⁻¹")
    spectrum.plot(ax, broadening=150).set(title=f"{kelvin} K", xlim=(-2000, 9000))
plt.savefig(sys.argv[1]) if sys.argv[1:] else plt.show()
