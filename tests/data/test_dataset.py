import pickle

import numpy as np
import pandas as pd
import pytest

import lfrzoo as lz

U = np.arange(20.0)


def test_ordinary_input_becomes_read_only_float64_columns():
    frame = pd.DataFrame({"a": [1, 2, 3], "b": pd.array([4, None, 6], "Int64")})
    data = lz.Dataset(frame[["a"]], frame["b"], d=[True, False, True], ts=2)
    np.testing.assert_array_equal(
        np.c_[data.u, data.y, data.d], [[1, 4, 1], [2, np.nan, 0], [3, 6, 1]]
    )
    assert (data.u_names, data.y_names, data.d_names, data.ts) == (("a",), ("b",), ("d",), 2.0)
    assert not data.u.flags.writeable
    assert repr(pickle.loads(pickle.dumps(data))) == repr(data)


def test_it_keeps_its_own_copy():
    u = U.copy()
    data = lz.Dataset(u, u)
    u[0] = 7
    assert (data.u[0, 0], data.d) == (0, None)


def test_slices_keep_names_and_follow_the_sample_time():
    data = lz.Dataset(U, U, U, 0.5, y_names=["speed"], units={"speed": "m/s"})
    part = data[4:10:2]
    assert (list(part.d[:, 0]), part.ts, part.units, len(data)) == ([4, 6, 8], 1.0, data.units, 20)
    for rows, message in ((3, "use a slice"), (slice(30, 40), "hold no sample")):
        with pytest.raises(lz.LfrzooError, match=message):
            data[rows]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(y=U[:-1]), "y has 19 samples but u has 20"),
        (dict(u=np.where(U == 7, np.nan, U)), "u is NaN in row 7"),
        (dict(d=np.where(U == 3, np.inf, U)), "d is infinite in row 3"),
        (dict(y=np.where(U == 3, np.inf, U)), "y is infinite in row 3"),
        (dict(u=U[None]), "transpose"),
        (dict(u=["a"] * 20), "not an array of real numbers"),
        (dict(u=U * 1j), "not an array of real numbers"),
        (dict(u=np.ones((2, 20, 1))), "list of Datasets"),
        (dict(u=[]), "at least one sample"),
        (dict(ts=0), "ts is 0"),
        (dict(u_names=["a", "b"]), "2 name"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(lz.LfrzooError, match=message):
        lz.Dataset(**dict(u=U, y=U) | change)


def test_scores_on_an_example_worked_by_hand():
    y = np.array([[3, 4], [-3, -4], [0, 0]])
    y_hat = y + np.array([[0, 1], [0, 0], [2, 0]])
    assert lz.bfr(y, y_hat) == pytest.approx(100 * (1 - 3 / 10))
    assert lz.nrmse_fit(y, y_hat) == pytest.approx(100 * (1 - np.sqrt(5 / 50)))
    assert lz.rmse(y, y_hat) == pytest.approx(np.sqrt(5 / 6))
    assert (lz.bfr(y, -y), lz.nrmse_fit(y, -y)) == (0, pytest.approx(-100))
    assert lz.bfr([y[:1], y[1:]], [y_hat[:1], y_hat[1:]]) == lz.bfr(y, y_hat)


def test_scores_leave_out_missing_samples_but_not_diverged_ones():
    assert lz.rmse([1, np.nan, 3], [2, 50, 4]) == 1
    assert lz.bfr([1, 2, 3], [1, np.nan, 3]) == 0
    with pytest.raises(lz.LfrzooError, match="equal shapes"):
        lz.bfr(U, U[1:])
