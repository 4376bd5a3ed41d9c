"""What is built on the routes: spectra, and results as JSON."""
