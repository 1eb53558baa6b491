"""These options keep the generated deliveries of the largest products quick."""

from tests.deliveries import RAIN, TEMPERATURE, hours

LESS = {
    "lfm_surface": {"codes": [TEMPERATURE, RAIN], "leads": hours(0, 0.5)},
    "lfm_pressure": {"codes": [(0, 1, 1)], "leads": hours(1)},
    "soil_water_forecast": {"leads": hours(6)},
    "landslide_risk_forecast": {"leads": hours(3)},
    "lightning_nowcast": {"leads": hours(0.5)},
    "gsm_japan_20km_pressure": {"leads": hours(84, 90)},
}
