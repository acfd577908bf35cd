import numpy as np
import pytest
from scipy.optimize import brentq

from jesloo.problems import epidemic


def test_a_large_epidemic_ends_at_the_final_size_of_the_deterministic_model():
    susceptible = 0.99 * 0.8
    share = brentq(lambda z: z - 0.01 - susceptible * -np.expm1(-3 * z), 0.1, 1)
    assert epidemic.attack_rates([3, 0.2], 10**6, 0)[0] == pytest.approx(share, rel=0.01)


def test_a_small_town_is_noisier_and_a_seed_repeats_its_run():
    small, large = (epidemic.attack_rates([3, 0.2], people, 0, 200) for people in (300, 2400))
    assert small.std() > 2 * large.std()
    assert epidemic.small_town([3, 0.2], 5) == epidemic.small_town([3, 0.2], 5)


@pytest.mark.peer
def test_the_battery_models_give_the_cells_rated_energy_and_approach_the_full_one():
    from jesloo.problems import battery

    models = (battery.single_particle, battery.with_electrolyte, battery.porous_electrode)
    spm, spme, dfn = (model([5, 298, 4e-15, 3.3e-14]) for model in models)
    assert dfn == pytest.approx(5 * 3.6, rel=0.1)  # 5 Ah at about 3.6 V.
    assert abs(spme - dfn) < abs(spm - dfn)


@pytest.mark.peer
def test_the_batterys_voltage_falls_to_the_cut_off_and_adds_up_to_its_energy():
    from jesloo.problems import battery

    found = battery.porous_electrode_with_voltage([5, 298, 4e-15, 3.3e-14])
    voltage, hours = found["voltage"], np.linspace(0, found["hours"], 60)
    assert np.all(np.diff(voltage) < 0)
    assert voltage[-1] == pytest.approx(2.5, abs=0.01)
    assert 5 * np.trapezoid(voltage, hours) == pytest.approx(found["energy"], rel=0.005)
