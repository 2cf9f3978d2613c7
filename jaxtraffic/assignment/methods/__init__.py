"""The methods: `path_newton` and `frank_wolfe` for a deterministic choice, `newton` and `msa` for a stochastic one."""
