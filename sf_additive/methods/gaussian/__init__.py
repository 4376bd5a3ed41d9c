"""Gaussian light in closed form: determinants and hafnians."""
