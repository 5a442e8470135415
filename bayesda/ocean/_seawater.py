"""How the density of sea water changes with its temperature and its salinity, by TEOS-10."""

import gsw
import numpy as np

from bayesda.errors import warn

_FREEZING_IN_KELVIN = 273.15
_TEMPERATURES, _SALINITIES = (-4.0, 42.0), (0.0, 45.0)


def expansion(
    temperature: np.ndarray, salinity: np.ndarray, z: np.ndarray, latitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """α and β, for each unit of the potential temperature and of the practical salinity that ocean models hold."""
    temperature = temperature - _FREEZING_IN_KELVIN * (temperature > 200)
    theta, practical = temperature.clip(*_TEMPERATURES), salinity.clip(*_SALINITIES)
    if (theta != temperature).any() or (practical != salinity).any():
        warn(
            f"The background lies outside {_TEMPERATURES} °C or {_SALINITIES} in salinity, where TEOS-10 holds, so the "
            "nearest values were used. Give the whole fields, not anomalies; or give alpha and beta."
        )
    absolute = gsw.SR_from_SP(practical)
    conservative, pressure = gsw.CT_from_pt(absolute, theta), gsw.p_from_z(z.clip(max=0), latitude)
    alpha, beta = gsw.alpha(absolute, conservative, pressure), gsw.beta(absolute, conservative, pressure)
    by_salinity, by_temperature = gsw.CT_first_derivatives(absolute, theta)
    return alpha * by_temperature, (beta - alpha * by_salinity) * gsw.SR_from_SP(1.0)
