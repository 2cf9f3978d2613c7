"""The methods that choose the advice, for the optimisation problem (18) of Samaranayake et al. (2018)."""
