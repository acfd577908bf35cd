"""Solar power, by pvlib: a year's yield of rows of panels, behind an inverter that clips.

The weather is pvlib's typical year for Greensboro. The cheap level takes every other day, an
isotropic sky, PVWatts' module and no shading. The top one takes every day, Perez's sky, the rows'
shading of each other and the single-diode model.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pvlib

INPUTS = {
    "tilt": (5, 60),
    "azimuth": (100, 260),
    "ground_cover": (0.2, 0.8),
    "dc_over_ac": (1, 2),
    "albedo": (0.1, 0.6),
    "heat_loss": (15, 35),
}
LEVELS = ("simple", "full")
COSTS = (1, 25)
TOP_RUNS = 20
OUTPUT = "yield"

MODULE = "Canadian_Solar_Inc__CS5P_220M"
DIODE = ["alpha_sc", "a_ref", "I_L_ref", "I_o_ref", "R_sh_ref", "R_s", "Adjust"]


@cache
def _site(every):
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    weather, place = pvlib.iotools.read_tmy3(path, coerce_year=2021, map_variables=True)
    times = weather.index.shift(-30, "min")
    sun = pvlib.solarposition.get_solarposition(times, place["latitude"], place["longitude"])
    columns = {name: weather[name] for name in ("dni", "ghi", "dhi", "temp_air", "wind_speed")}
    columns |= {"zenith": sun["apparent_zenith"], "azimuth": sun["azimuth"], "month": times.month}
    kept = (sun["apparent_zenith"].to_numpy() < 88) & (weather["dhi"].to_numpy() > 0)
    kept &= times.dayofyear % every == 0
    hours = {name: np.asarray(column)[kept] for name, column in columns.items()}
    return hours, pvlib.pvsystem.retrieve_sam("CECMod")[MODULE].to_dict()


def solve(model, x):
    tilt, azimuth, ground_cover, dc_over_ac, albedo, heat_loss = x
    every = 1 if model == "full" else 2
    hours, module = _site(every)
    sun = (hours["zenith"], hours["azimuth"])
    light = pvlib.irradiance.get_total_irradiance(
        *(tilt, azimuth, *sun, hours["dni"], hours["ghi"], hours["dhi"]),
        dni_extra=1367,
        albedo=albedo,
        model="perez" if model == "full" else "isotropic",
    )
    irradiance = light["poa_global"]
    if model == "full":
        shaded = pvlib.shading.shaded_fraction1d(
            *sun, azimuth - 90, tilt, collector_width=1, pitch=1 / ground_cover
        )
        irradiance = irradiance - shaded * light["poa_direct"]
    cell = pvlib.temperature.faiman(irradiance, hours["temp_air"], hours["wind_speed"], heat_loss)
    if model == "full":
        diode = pvlib.pvsystem.calcparams_cec(irradiance, cell, *(module[key] for key in DIODE))
        dc = pvlib.pvsystem.max_power_point(*diode, method="newton")["p_mp"] / module["STC"]
    else:
        dc = pvlib.pvsystem.pvwatts_dc(irradiance, cell, 1, module["gamma_r"] / 100)
    ac = every * pvlib.inverter.pvwatts(dc, 1 / dc_over_ac)
    return {
        "yield": ac.sum(),
        "inverter_loss": every * dc.sum() - ac.sum(),
        "monthly": np.bincount(hours["month"] - 1, ac, 12),
    }
