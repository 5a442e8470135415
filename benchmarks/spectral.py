"""A pseudo-spectral model's value and gradient beside JAX's, and the share of the time that its FFTs take."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.fft import irfft, rfft

import bayesda as bd
from bayesda.kernels._fft import transform_kernel
from benchmarks import in_jax
from benchmarks.measure import best, compare, report, seconds, value_and_gradient

STEPS, DT, VISCOSITY = 20, 0.01, 1e-3


class Turbulence:
    """The vorticity equation on a doubly periodic square, dealiased by the rule of two thirds.

    The state is the vorticity's half spectrum, so a tendency takes four inverse transforms and one forward.
    """

    def __init__(self, n: int) -> None:
        ky, kx = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
        self.squared, self.kept = kx**2 + ky**2, 1.0 * (np.maximum(abs(kx), abs(ky)) < n / 3)
        inverse = 1 / np.maximum(self.squared, 1)
        self.slopes = 1j * self.kept * np.stack([ky * inverse, -kx * inverse, kx, ky])  # u, v and the gradient
        red = np.fft.irfft2(np.fft.rfft2(np.random.default_rng(0).normal(size=(n, n))) * np.sqrt(inverse))
        self.start = red / red.std()

    def tendency(self, spectrum: Any, to_grid: Callable[[Any], Any], to_spectrum: Callable[[Any], Any]) -> Any:
        u, v, east, north = (to_grid(slope * spectrum) for slope in self.slopes)
        return -self.kept * to_spectrum(u * east + v * north) - VISCOSITY * self.squared * spectrum

    def cost(self, vorticity: Any) -> Any:
        def in_parts(z: Any) -> Any:
            return pt.stack([z.real, z.imag], axis=-1)

        def whole(parts: Any) -> Any:
            return parts[..., 0] + 1j * parts[..., 1]

        def to_grid(z: Any) -> Any:
            return irfft(in_parts(z)[None])[0]

        def to_spectrum(field: Any) -> Any:
            return whole(rfft(field[None])[0])

        system = bd.ODE(lambda t, x, p: in_parts(self.tendency(whole(x), to_grid, to_spectrum)), dt=DT)
        last = system(in_parts(to_spectrum(vorticity)), [STEPS * DT], t0=0)[0]
        return 0.5 * (to_grid(whole(last)) ** 2).sum()

    def cost_in_jax(self, vorticity: Any, recompute: bool) -> Any:
        tendency = functools.partial(self.tendency, to_grid=jnp.fft.irfft2, to_spectrum=jnp.fft.rfft2)
        return 0.5 * (jnp.fft.irfft2(in_jax.rk4(tendency, jnp.fft.rfft2(vorticity), DT, STEPS, recompute)) ** 2).sum()


def _transforms_alone(n: int) -> Callable[[], None]:
    """Those of one gradient. A stage has one forward and four inverse transforms, and its adjoint their transposes."""
    field, spectrum = np.ones((n, n)), np.ones((n, n // 2 + 1, 2))
    forward = transform_kernel("rfft", (n, n), (0, 1), 1.0).bind(field, spectrum.copy())
    inverse = transform_kernel("irfft", (n, n), (0, 1), 1.0).bind(spectrum, field.copy())

    def run() -> None:
        for call in [forward, inverse] * 5 * 4 * STEPS:
            call()

    return run


def main() -> None:
    for n in (64, 256):
        model = Turbulence(n)
        ours = value_and_gradient(model.cost, model.start)
        compare(
            f"turbulence, {n}x{n}: speed-up over JAX",
            ours,
            in_jax.faster_form(model.cost_in_jax, model.start),
            least=1.5,
        )
        whole, transforms = best(ours, _transforms_alone(n))
        report("the share of its FFTs", transforms / whole, seconds(transforms))
