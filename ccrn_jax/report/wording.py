"""The words on a figure, for the names of parameters and results. Text between two $ is TeX."""

import math
import re
from collections.abc import Mapping

from ccrn_jax.model.parameters import FIELDS

_RATE = "(packets/slot)"
_AXIS_LABELS = {
    "lambda_p": rf"primary load $\lambda_p$ {_RATE}",
    "lambda_s": rf"secondary load $\lambda_s$ {_RATE}",
    "mu_s": rf"secondary throughput $\mu_s$ {_RATE}",
    "mu_p": rf"primary service rate $\mu_p$ {_RATE}",
    "rho": r"share of busy slots $\rho$",
    "lambda_p_max": f"highest stable load {_RATE}",
    "primary_throughput": f"primary throughput {_RATE}",
    "primary_delay": "mean primary delay (slots)",
    "secondary_delay": "mean secondary delay (slots)",
    "max_delay": "bound on the mean primary delay (slots)",
    "battery": "mean battery (quanta)",
    "wasted_energy": "wasted energy (quanta/slot)",
    "gap": f"gap {_RATE}",
    "bound": f"bound {_RATE}",
    "primary_queue": "mean primary queue (packets)",
    "relay_queue": "mean relay queue (packets)",
    "secondary_queue": "mean secondary queue (packets)",
}


def axis_label(name: str) -> str:
    """The words for an axis that shows this parameter or result, with any symbol and unit."""
    if name in FIELDS:
        metadata = FIELDS[name].metadata
        return f"{metadata['words']} ${metadata['symbol']}$"
    if name in _AXIS_LABELS:
        return _AXIS_LABELS[name]
    spelled_out = re.sub("^primary_above_", "chance of a primary queue above ", name)
    return as_text(re.sub("^mean_", "mean ", spelled_out))


def as_text(words: str) -> str:
    """Words that a user chose, so that Matplotlib draws them as they are.

    It would take a pair of $ for mathematics, and leave out of a legend what starts with _.
    """
    escaped = words.replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def settings_label(settings: Mapping[str, object]) -> str:
    """Text such as "$M = 3$, coupled", for a legend or a title. It leaves out what is None."""
    parts = [_setting(name, value) for name, value in settings.items() if value is not None]
    return ", ".join(parts)


def _setting(name: str, value: object) -> str:
    """One setting as text. A word, such as the name of a model, stands alone."""
    if isinstance(value, str):
        return as_text(
            value if name in ("system", "name", "model", "method") else f"{name} = {value}"
        )
    number = r"\infty" if value == math.inf else f"{value:g}"
    if name == "max_delay":
        return rf"delay $\leq {number}$"
    if name in ("lambda_p", "lambda_s"):
        return rf"$\{name} = {number}$"
    if name in FIELDS:
        symbol = FIELDS[name].metadata["symbol"]
        return f"${symbol} = {number}$"
    return as_text(f"{name} = {value}")
