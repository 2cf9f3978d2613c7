"""The multi-commodity cell transmission model of Samaranayake et al. (2018), §3.3, and its discrete adjoint, §4.4.

Equation numbers in this folder are that paper's. Amounts are in vehicles, flows in vehicles per step, and speeds in
cells per step. `topology.py` defines the terms *slot*, *approach* and *turn*. A name ending in `_bar` is a cotangent.
"""
