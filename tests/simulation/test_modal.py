import numpy as np
import pytest

from lfrzoo.simulation._modal import ModalSimulator, Modes
from lfrzoo.simulation._stream import Stream, Track

LENGTHS = (700, 1, 1500, 30)  # Tracks begin inside a block, and run on into the next.


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5, 5))
    A *= 0.995 / np.abs(np.linalg.eigvals(A)).max()
    matrices = A, rng.normal(size=(5, 2)), rng.normal(size=(3, 5)), rng.normal(size=(3, 2))
    modes = Modes.of(*matrices, rng.normal(size=3))
    tracks = []
    for n in LENGTHS:
        y = np.where(rng.random((n, 3)) < 0.2, np.nan, rng.normal(size=(n, 3)))
        tracks.append(Track(rng.normal(size=(n, 2)), np.zeros((n, 0)), y))
    x0 = rng.normal(size=(len(tracks), len(modes.used))) * modes.used
    return matrices, modes, Stream(tracks), x0


def test_the_modal_form_has_the_same_impulse_response(case):
    def markov(A, B, C, D):
        return [D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(12))]

    assert not case[1].used.all()
    np.testing.assert_allclose(markov(*case[1].matrices()), markov(*case[0]), atol=1e-10)


def test_the_errors_are_those_of_a_loop(case):
    _, modes, stream, x0 = case
    (A, B, C, D), expected = modes.matrices(), []
    for track, x in zip(stream.tracks, x0[:, modes.used], strict=True):
        for u, y in zip(track.u, track.y, strict=True):
            expected.append(np.nan_to_num(y - C @ x - D @ u - modes.y0))
            x = A @ x + B @ u
    simulator = ModalSimulator(modes)
    np.testing.assert_allclose(simulator.errors(simulator.theta, x0, stream), expected, atol=1e-9)


def test_the_jacobian_agrees_with_differences(case):
    _, modes, stream, x0 = case
    simulator, rng = ModalSimulator(modes), np.random.default_rng(1)
    point = simulator.point(simulator.theta)
    J = np.concatenate([rows for _, rows in simulator.jacobian(point, x0, stream)])
    for _ in range(3):
        step = 1e-7 * rng.normal(size=J.shape[2] - 1)
        of_point, of_x0 = np.split(step, [len(point)])
        low, high = (
            simulator.errors(point + s * of_point, x0 + s * of_x0, stream) for s in (-1, 1)
        )
        np.testing.assert_allclose(J[..., :-1] @ step, (low - high) / 2, atol=1e-11)
    np.testing.assert_array_equal(J[..., -1], simulator.errors(point, x0, stream))
