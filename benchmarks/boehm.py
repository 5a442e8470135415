"""The stiff STAT5 model of Boehm et al. (2014), from the files of Benchmark-Models-PEtab."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayesda as bd


def stat5(t: Any, x: Any, p: Any, library: Any = pt) -> Any:
    decay, out_hetero, out_homo, in_hetero, in_homo, phosphorylation = p
    a, b, aa, ab, bb, n_aa, n_ab, n_bb = x
    k, q = phosphorylation * 1.25e-7 * library.exp(-decay * t), 0.45 / 1.4
    return [
        -2 * k * a**2 - k * a * b + q * (2 * out_homo * n_aa + out_hetero * n_ab),
        -2 * k * b**2 - k * a * b + q * (2 * out_homo * n_bb + out_hetero * n_ab),
        k * a**2 - in_homo * aa,
        k * a * b - in_hetero * ab,
        k * b**2 - in_homo * bb,
        in_homo * aa / q - out_homo * n_aa,
        in_hetero * ab / q - out_hetero * n_ab,
        in_homo * bb / q - out_homo * n_bb,
    ]


class Boehm:
    def __init__(self, data: Path) -> None:
        obs = bd.read_observations(data / "boehm" / "measurementData_Boehm_JProteomeRes2014.tsv")
        table = pd.read_csv(data / "boehm" / "parameters_Boehm_JProteomeRes2014.tsv", sep="\t", index_col=0)
        nominal = table["nominalValue"]
        self.best, self.share = np.log(nominal[table["estimate"] == 1].to_numpy()), nominal["specC17"]
        self.x0 = 207.6 * np.array([nominal["ratio"], 1 - nominal["ratio"], *[0] * 6])
        self.times, self.observed = (
            obs["time"].values,
            obs[["pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"]].to_dataarray().values,
        )

    def misfit(self, path: Any, log_sd: Any, library: Any) -> Any:
        """The Gaussian negative log-likelihood."""
        a, b, aa, ab, bb = (path[:, i] for i in range(5))
        all_a, all_b = self.share * (a + 2 * aa), (1 - self.share) * (b + 2 * bb)
        shares = [
            (ab + 2 * self.share * aa) / (ab + all_a),
            (ab + 2 * (1 - self.share) * bb) / (ab + all_b),
            (ab + all_a) / (2 * ab + all_a + all_b),
        ]
        residuals = (100 * library.stack(shares) - self.observed) / library.exp(log_sd)[:, None]
        return (0.5 * residuals**2 + log_sd[:, None] + 0.5 * np.log(2 * np.pi)).sum()

    def cost(self, log_parameters: Any) -> Any:
        path = bd.ODE(stat5, scheme="stiff")(self.x0, self.times, pt.exp(log_parameters[:6]), t0=0)
        return self.misfit(path, log_parameters[6:], pt)
