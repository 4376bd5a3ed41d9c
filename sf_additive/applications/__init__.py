"""What is built on the routes: matrix functions, spectra, peaks and measurement samples."""
