"""What is built on the routes: matrix functions, spectra and peaks."""
