"""The methods of Bortolotti et al., and those that they compare with."""
