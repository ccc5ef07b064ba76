"""Each operator against another library, the dot-product test, and the closed forms."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
import torch.nn.functional as F
from scipy import ndimage

from vtv_torch import VTVSplitBregman, reconstruct
from vtv_torch.operators import Bayer, Downsample, Fourier, Linear, Matrix

from ..helpers import close, uneven_kernel

RANDOM = np.random.default_rng(0)
DENSE = RANDOM.normal(size=(20, 54)) * (RANDOM.random((20, 54)) < 0.4)
COMPLEX = DENSE + 1j * DENSE[::-1]
MASK, COILS = RANDOM.random((6, 9)) < 0.5, RANDOM.normal(size=(4, 6, 9, 2)) @ [1, 1j]
MATRICES = {
    "dense": lambda x: x,
    "tensor": torch.from_numpy,
    "COO": lambda x: torch.from_numpy(x).to_sparse(),
    "CSR": lambda x: torch.from_numpy(x).to_sparse_csr(),
    "SciPy": scipy.sparse.csr_array,
    "LinearOperator": scipy.sparse.linalg.aslinearoperator,
}
REAL, CPLX = torch.float64, torch.complex128
OPERATORS = {
    "bicubic": (lambda: Downsample(3), REAL),
    "bicubic, complex": (lambda: Downsample(3), CPLX),
    "kernel": (lambda: Downsample(3, uneven_kernel(3, 4)), REAL),
    "Bayer": (lambda: Bayer("GBRG"), REAL),
    "Fourier": (lambda: Fourier(MASK), CPLX),
    "Fourier, real": (lambda: Fourier(MASK, real=True), REAL),
    "Fourier, weighted": (lambda: Fourier(COILS[:3], real=True), REAL),
    "Fourier, lines": (lambda: Fourier(MASK[:1], real=True), REAL),
    "Fourier, 3-D": (lambda: Fourier(COILS[:3].real > 0, real=True, dims=3), REAL),
    "coils": (lambda: Fourier(MASK, COILS), CPLX),
    "coils, real": (lambda: Fourier(MASK, COILS, real=True), REAL),
    "Linear": (lambda: Linear(lambda x: x.cumsum(-1)[..., ::2], (3, 6, 9)), REAL),
    "Linear, complex": (lambda: Linear(torch.fft.fft, (3, 6, 9), real=False), CPLX),
    **{k: (lambda make=make: Matrix(make(DENSE), (6, 9)), REAL) for k, make in MATRICES.items()},
    **{
        f"{k}, complex": (lambda make=make: Matrix(make(COMPLEX), (6, 9)), CPLX)
        for k, make in MATRICES.items()
    },
}
pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR")


@pytest.fixture(params=OPERATORS)
def case(request):
    make, dtype = OPERATORS[request.param]
    return make(), torch.randn(2, 3, 6, 9, dtype=dtype)


def test_the_dot_product(case):
    A, x = case
    y = torch.randn_like(A(x))
    assert A.adjoint(y).dtype == x.dtype
    close((A(x).conj() * y).real.sum(), (x.conj() * A.adjoint(y)).real.sum(), 1e-12)


def test_single_precision_stays(case):
    A, x = case
    x = x.to(torch.complex64 if x.is_complex() else torch.float32)
    assert A.adjoint(A(x)).dtype == x.dtype


@pytest.mark.parametrize(
    "name", [x for x in OPERATORS if x.startswith(("bicubic", "Bayer", "Fourier"))]
)
def test_a_closed_form_solves_the_normal_equations(name):
    A, mu = OPERATORS[name][0](), torch.tensor([1e-3, 2.0], dtype=REAL)
    y = torch.randn_like(A(torch.randn(2, 3, 6, 9, dtype=OPERATORS[name][1])))
    x = A.tikhonov(y, mu)
    close(A.adjoint(A(x)) + mu[:, None, None, None] * x, A.adjoint(y), 1e-10)


def test_downsampling_is_torchs_or_scipys():
    x, kernel = torch.rand(2, 3, 12, 18, dtype=REAL), uneven_kernel(3, 5, dtype=REAL)
    close(Downsample(3)(x), F.interpolate(x, (4, 6), mode="bicubic", antialias=True), 1e-12)
    expected = ndimage.convolve(x[0, 0], kernel, mode="reflect")[::3, ::3]
    close(Downsample(3, kernel)(x)[0, 0], torch.from_numpy(expected), 1e-12)


def test_the_fourier_transform_is_centred_and_orthonormal():
    x = RANDOM.normal(size=(6, 9))
    spectra = np.fft.fft2(np.fft.ifftshift(x * COILS, (1, 2)), norm="ortho")
    expected = torch.from_numpy(np.fft.fftshift(spectra, (1, 2)) * MASK)
    close(Fourier(MASK, COILS)(torch.from_numpy(x)), expected, 1e-12)


@pytest.mark.parametrize("kind", MATRICES)
def test_a_matrix_acts_on_the_rows_in_turn(kind):
    x = RANDOM.normal(size=(6, 9))
    actual = Matrix(MATRICES[kind](DENSE), (6, 9))(torch.from_numpy(x))
    close(actual, torch.from_numpy(DENSE @ x.ravel()), 1e-12)


def test_autograds_adjoint_works_in_inference_mode():
    A, y = Linear(lambda x: x.cumsum(-1), (1, 4, 4)), torch.rand(1, 1, 4, 4)
    with torch.inference_mode():
        close(A.adjoint(y + 0), y.flip(-1).cumsum(-1).flip(-1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Downsample(1.5), "factor must be an integer"),
        (lambda: Downsample(2)(torch.rand(5, 4)), "factor 2 must divide"),
        (lambda: Downsample(2, torch.ones(3)), "kernel must be"),
        (lambda: Bayer("RGBG"), "pattern must be"),
        (lambda: Fourier(torch.ones(4)), "mask must have"),
        (lambda: Fourier(torch.full((4, 4), torch.nan)), "mask must be finite"),
        (lambda: Fourier(MASK, COILS[0]), "coils must be"),
        (lambda: Matrix(DENSE, (6, 8)), "matrix must have 48 columns"),
        (lambda: Matrix(DENSE, 54), "shape must be"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def blur(x, flip=False):
    kernel = torch.tensor([[[[0.6, 0.3, 0.1]]]])
    return F.conv2d(x, kernel.flip(-1) if flip else kernel, padding=(0, 1))


IMAGE = 1, 8, 8
BAD_OPERATORS = {
    "do not fit the operator.*mosaic": Bayer(),
    r"do not fit the operator.*\(\.\.\., 6, 9\)": Fourier(MASK),
    r"do not fit the operator.*\(\.\.\., 20\)": Matrix(DENSE, (6, 9)),
    r"do not fit the operator.*\(2, 1, 8, 4\)": Linear(lambda x: x[..., ::2], IMAGE),
    "dot-product test": Linear(blur, IMAGE, blur),
    "adjoint fails": Linear(blur, IMAGE, lambda y: 1.05 * blur(y, flip=True)),
    "not linear": Linear(torch.relu, IMAGE),
    "operator is not linear": Linear(lambda x: x + 0.1, IMAGE),
    "is not linear": Linear(torch.tanh, IMAGE),
    "give its adjoint": Linear(lambda x: x.detach(), IMAGE),
    "operator gives only zeros": Linear(lambda x: 0 * x, IMAGE),
    "operator must be linear.*operators.Linear": blur,
    "operator must be linear.*operators.Matrix": torch.eye(64),
}


@pytest.mark.parametrize("message", BAD_OPERATORS)
def test_a_bad_operator_is_named(message):
    data, A = torch.rand(2, 2 if "mosaic" in message else 1, 8, 8), BAD_OPERATORS[message]
    for call in (lambda: VTVSplitBregman()(data, operator=A), lambda: reconstruct(data, A)):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize("fault", [lambda y: -y, lambda y: y * torch.nan])
def test_conjugate_gradients_that_break_down_raise(fault):
    """The operator turns bad only after it has passed its checks."""
    adjoints = [lambda y: blur(y, flip=True)]
    A = Linear(blur, IMAGE, lambda y: adjoints[-1](y))
    with pytest.raises(RuntimeError, match="conjugate gradients broke down"):
        VTVSplitBregman().solve(
            torch.rand(1, *IMAGE), operator=A, callback=lambda k, u: adjoints.append(fault)
        )
