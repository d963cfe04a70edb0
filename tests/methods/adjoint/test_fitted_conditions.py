"""Unknown transfers and fluxes on the boundary."""

import numpy as np
import pytest

from anisobench.methods import solve
from anisobench.methods.parts import Forward
from anisobench.problems import InputError, from_experiment

POINTS = np.column_stack([np.linspace(0.05, 0.95, 12), np.full(12, 0.1)])
STRIP = {"domain": {"lower": [0, 0], "upper": [1, 0.2]}, "structure": "isotropic", "uniform": True}


def rod(conductivity, flux, transfer, unknown, **keys):
    """Heat enters at one end and leaves to 20 degrees at the other, so the potential is linear."""
    exact = 20 + flux / transfer + flux / conductivity * (1 - POINTS[:, :1])
    noise = 1e-3 * np.ptp(exact)
    given = {"flux": flux, "transfer": transfer} | dict.fromkeys(unknown, "unknown")
    conditions = [
        {"on": "xmin", "flux": given["flux"]},
        {"on": "xmax", "transfer": given["transfer"], "ambient": 20},
    ]
    measured = exact + noise * np.random.default_rng(0).normal(size=exact.shape)
    return from_experiment(
        **STRIP, **keys, condition=conditions, points=POINTS, potential=measured, deviation=noise
    )


@pytest.mark.parametrize(
    ("conductivity", "flux", "transfer"), [(18, 2e4, 120), (400, 50, 0.8), (1e-5, -3e-7, 2e-4)]
)
@pytest.mark.parametrize("unknown", [["transfer"], ["flux"], ["flux", "transfer"]])
def test_each_is_fitted_and_printed_with_its_error(conductivity, flux, transfer, unknown):
    known = [{"at": [0.5, 0.1], "conductivity": conductivity}] * (len(unknown) - 1)
    solution = solve(rod(conductivity, flux, transfer, unknown, known=known), vertices=60)
    for name in unknown:
        key, true = {
            "flux": ("condition.1.flux", flux),
            "transfer": ("condition.2.transfer", transfer),
        }[name]
        value, deviation = solution.details[key], solution.details[f"{key}_deviation"]
        assert abs(value - true) < 3 * deviation < 0.06 * abs(true)
        assert any(
            note.startswith(f"The {name} of condition") and "+-" in note for note in solution.notes
        )
    # The cooling alone fixes the scale when the flux is unknown, and does so weakly.
    assert solution.tensor(POINTS)[0, 0, 0] == pytest.approx(conductivity, rel=0.02)
    assert not solution.warnings


def test_a_flux_and_a_conductivity_that_only_their_ratio_determines_are_refused():
    with pytest.raises(InputError, match="nothing fixes the scale"):
        solve(rod(18, 2e4, 120, ["flux", "transfer"]))


def test_a_flux_that_the_balance_fixes_is_refused():
    conditions = [{"on": "xmin", "flux": 1}, {"on": "xmax", "flux": "unknown"}]
    with pytest.raises(InputError, match=r"condition.2.flux: .* must balance"):
        from_experiment(**STRIP, condition=conditions, points=POINTS, potential=POINTS[:, :1])


def test_fitted_conditions_act_as_stated_ones_and_have_the_right_derivatives():
    def forward_with(transfer, first, second):
        heater = {"centre": [0.5, 0.2], "radius": 0.1}
        data = from_experiment(
            **STRIP,
            condition=[{"on": "all", "transfer": transfer, "ambient": "3 + x"}],
            excitation=[
                {"conditions": [{"on": "xmin", "flux": first}]},
                {"conditions": [{"on": heater, "flux": second}]},
                {"f": 1},
            ],
            points=POINTS,
            potential=np.ones((12, 3)),
        )
        return Forward(data, 100)

    fitted = forward_with(*["unknown"] * 3)
    tensors = np.tile([[2, 0.3], [0.3, 1]], (len(fitted.points), 1, 1))
    parameters = np.array([0.3, -0.7, 1.1])
    at = fitted.linearise(tensors, parameters)
    values = fitted.robin.fitted(parameters, 0 * parameters)
    keys = ["condition.1.transfer", *(f"excitation.{k}.conditions.1.flux" for k in (1, 2))]
    assert np.allclose(at.value, forward_with(*(values[key][0] for key in keys)).predict(tensors))
    change = np.array([1, 2, -1.5])
    ahead, behind = (fitted.predict(tensors, parameters + h * change) for h in (1e-5, -1e-5))
    assert np.allclose(at.jvp(0 * tensors, change), (ahead - behind) / 2e-5, atol=1e-6)
    weights = np.random.default_rng(0).normal(size=len(at.value))
    assert at.vjp(weights)[1] @ change == pytest.approx(weights @ at.jvp(0 * tensors, change))


def test_a_rod_is_shown_how_to_be_a_strip():
    with pytest.raises(InputError, match=r"strip .* lower = \[0, 0\], upper = \[2, 0.2\]"):
        from_experiment(domain={"lower": [0], "upper": [2]})
