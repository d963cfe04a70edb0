"""Millions of readings neither mislead the first steps nor exhaust the memory unannounced."""

from dataclasses import replace

import numpy as np
import pytest

from anisobench.methods import Context, get_method
from anisobench.methods.parts.forward.mesh.forward import Forward
from anisobench.methods.parts.inversion import inversion
from anisobench.methods.parts.inversion.dense import laplace
from anisobench.methods.parts.inversion.gauss_newton import annealed_noise
from anisobench.methods.parts.inversion.noise import Noise
from anisobench.methods.parts.maps.choice import map_for
from anisobench.methods.parts.priors.smooth import SmoothPrior
from anisobench.problems import InputError, get_problem
from support import error_of, pumping


def first_step(data, copies):
    readings = data.measurements
    rows = np.repeat(np.arange(len(readings)), copies)
    forward = Forward(replace(data, measurements=readings.take(rows)), vertices=200)
    fit = inversion.Inversion(forward, map_for(data))
    start = fit.begin(SmoothPrior(forward, fit.map, weight=4.0, length=0.5))
    return next(fit.descend(*start, 1)).iterate.coordinates


def test_copies_of_the_readings_do_not_change_the_first_step(monkeypatch):
    """Were each copy to count in full, the two steps would differ by a fifth."""
    _, data = pumping(noise=1e-4)
    monkeypatch.setattr(inversion, "MOST_INDEPENDENT", len(data.measurements))
    monkeypatch.setattr(laplace, "CHEAP_ROWS", 0)  # both adapt the prior equally often
    once = first_step(data, 1)
    assert np.abs(first_step(data, 8) - once).max() < 0.02 * np.ptp(once, axis=0).max()


def test_crowded_readings_share_their_misfit_but_not_their_noise():
    noise = Noise(np.ones(1000), np.ones(1000))
    raised, is_annealed = annealed_noise(noise, np.full(1000, 50.0), 0.15, 100)
    assert is_annealed and raised.variances == pytest.approx(100 * (0.15 * 50) ** 2, rel=1e-3)
    kept, is_annealed = annealed_noise(noise, np.random.default_rng(0).normal(size=1000), 0.15, 100)
    assert not is_annealed and (kept.variances == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("layers-2d", {}), ("random-2d", {"noise": 0.01})])
def test_crowding_ends_though_some_misfit_stays(monkeypatch, name, options):
    """Edges, or a noise that is stated too low, leave a misfit that no step removes."""
    problem = get_problem(name, interior=1500)
    data = problem.sample(0.02)
    method = get_method("adjoint", vertices=300, **options)
    plain = method.solve(data, Context())
    monkeypatch.setattr(inversion, "MOST_INDEPENDENT", len(data.measurements) / 20)
    crowded = method.solve(data, Context())
    assert crowded.converged
    assert error_of(problem, crowded) < 1.1 * error_of(problem, plain)


def test_more_readings_than_the_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr(inversion, "BYTES_OF_A_READING", 1e12)
    with pytest.raises(InputError, match=r"to 240 readings needs about .* leave some out"):
        get_method("adjoint", vertices=200).solve(pumping()[1], Context())
