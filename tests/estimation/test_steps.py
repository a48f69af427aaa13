"""A reading that steps to a new datum moves no water."""

import numpy as np
import pytest

from controller.estimation.mhe.steps import find_steps
from tests.support.recorded_town import at, noisy


def stepped(when, step_m, sd_m=0.0, every_min=1):
    noise = noisy(sd_m)

    def sensor(tank, hours, level_m):
        if round(hours * 60) % every_min:
            return None
        return noise(tank, hours, level_m + step_m * (tank == "Low" and round(hours * 60) >= round(when * 60)))

    return sensor


def assert_as_if_nothing_happened(town, healthy, rel=0.06):
    assert not any(found.bursts for found in town.estimates)
    assert town.factors() == pytest.approx(healthy.factors(), abs=0.004)
    assert town.history_lps("Low") == pytest.approx(healthy.history_lps("Low"), rel=rel)
    assert town.history_lps("High") == pytest.approx(healthy.history_lps("High"), rel=0.02)


@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize(
    ("when", "step_m"), [(50, -1.0), (50.05, -0.2), (50.4, 0.8), (50.95, -0.5), (50.25, -0.04), (50.6, 0.1)]
)
def test_a_step_teaches_nothing(town, when, step_m, announced):
    healthy = town.branch()
    healthy.until(54)
    found = town.until(54, sensor=stepped(when, step_m), steps={"Low": (at(when),)} if announced else {})
    assert_as_if_nothing_happened(town, healthy)
    assert found.levels_m["Low"] == pytest.approx(town.level_m("Low", 54) + step_m, abs=0.003)


def test_the_level_is_on_the_new_datum_at_once(town):
    found = town.until(49.1, sensor=stepped(49.05, -0.6), steps={"Low": (at(49.05),)}, trusts=False)
    assert found.levels_m["Low"] == pytest.approx(town.level_m("Low", 49.1) - 0.6, abs=0.005)


@pytest.mark.parametrize(("sd_m", "every_min"), [(0.03, 1), (0.0, 15), (0.01, 5)])
@pytest.mark.parametrize("step_m", [-0.1, -0.25, -1.0])
def test_an_unannounced_step_in_noisy_or_rare_readings_is_no_burst(town, step_m, sd_m, every_min):
    town.until(55, every=0.5, sensor=stepped(51, step_m, sd_m, every_min))
    assert not any(found.bursts for found in town.estimates)


@pytest.mark.parametrize("when", [50, 50.1, 50.9])
def test_a_step_across_a_restart_teaches_nothing(town, when):
    healthy = town.branch()
    for run, step_m in ((healthy, 0.0), (town, -0.8)):
        run.until(when)
        run.restart()
        run.until(54, sensor=stepped(when, step_m))
    assert_as_if_nothing_happened(town, healthy)


def test_steps_are_told_from_spikes_and_from_a_loss_that_goes_on():
    times_s = np.arange(120) * 60.0
    noise_m = np.random.default_rng(0).normal(0, 0.01, len(times_s))

    def steps_in(innovations_m):
        return find_steps(times_s, innovations_m + noise_m, 0.01, 1e-5)

    assert steps_in(0.3 * (times_s >= 1800) - 0.1 * (times_s >= 4800)) == [1800, 4800]
    assert steps_in(-2.0 * (times_s == 1800)) == []
    assert steps_in(-np.maximum(times_s - 1800, 0) / 3600) == []
