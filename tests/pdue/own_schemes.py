"""Schemes as a user writes them, with nothing but the public names."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxtraffic import pdue


@dataclass
class LocalLaxFriedrichs(pdue.Scheme):
    courant: float = 0.83
    viscosity: float = 1.0

    def time_step(self, spacing, alpha_x, alpha_y):
        return self.courant * spacing / (alpha_x + alpha_y)

    def alpha(self, first, second, axis):
        return self.viscosity * jnp.maximum(*(getattr(cell, f"wave_speed_{axis}") for cell in (first, second)))

    def flux(self, left, right, densities):
        mean = (densities[0] * left.velocity_x + densities[1] * right.velocity_x) / 2
        return mean - self.alpha(left, right, "x") * (densities[1] - densities[0]) / 2

    def hamiltonian(self, cell, neighbours, differences):
        u_minus, u_plus, v_minus, v_plus = differences
        west, east, south, north = (self.alpha(cell, *pair) for pair in zip(neighbours, "xxyy", strict=True))
        fall = -(cell.velocity_x * (u_minus + u_plus) + cell.velocity_y * (v_minus + v_plus)) / 2
        return fall - cell.cost_rate - (east * u_plus - west * u_minus + north * v_plus - south * v_minus) / 2


class GlobalLaxFriedrichs(LocalLaxFriedrichs):
    """This is the built-in scheme of the paper, with both transposes derived by hand."""

    name = "the paper's"

    def alpha(self, first, second, axis):
        return getattr(first, f"max_wave_speed_{axis}")

    def flux_transposed(self, left, right, densities, flux_bar):
        half, alpha = flux_bar / 2, left.max_wave_speed_x
        left_bar, right_bar = ({"velocity_x": half * density} for density in densities)
        return left_bar, right_bar, (half * (left.velocity_x + alpha), half * (right.velocity_x - alpha))

    def hamiltonian_transposed(self, cell, neighbours, differences, hamiltonian_bar):
        u_minus, u_plus, v_minus, v_plus = differences
        half = -hamiltonian_bar / 2
        cell_bar = {"velocity_x": half * (u_minus + u_plus), "velocity_y": half * (v_minus + v_plus)}
        axes = (cell.velocity_x, cell.max_wave_speed_x), (cell.velocity_y, cell.max_wave_speed_y)
        differences_bar = [half * (velocity + sign * alpha) for velocity, alpha in axes for sign in (-1, 1)]
        return cell_bar | {"cost_rate": -hamiltonian_bar}, [{}] * 4, differences_bar


class CellTransmission(pdue.Scheme):
    """A donor-cell scheme with Daganzo's demand and supply. Its viscosity divides by speeds, which are 0 on walls."""

    def time_step(self, spacing, alpha_x, alpha_y):
        return 0.5 * spacing / (alpha_x + alpha_y)

    def rate(self, cell, other, direction):
        speeds = (own.wave_speed_x + own.wave_speed_y for own in (cell, other))
        viscosity = 0.125 * cell.occupancy / sum(1 / speed for speed in speeds)
        return cell.demand_speed * other.supply_share * jnp.maximum(direction, 0) + viscosity

    def flux(self, left, right, densities):
        forwards, backwards = self.rate(left, right, left.direction_x), self.rate(right, left, -right.direction_x)
        return forwards * densities[0] - backwards * densities[1]

    def hamiltonian(self, cell, neighbours, differences):
        directions = -cell.direction_x, cell.direction_x, -cell.direction_y, cell.direction_y
        west, east, south, north = (self.rate(cell, *pair) for pair in zip(neighbours, directions, strict=True))
        u_minus, u_plus, v_minus, v_plus = differences
        return west * u_minus - east * u_plus + south * v_minus - north * v_plus - cell.cost_rate
