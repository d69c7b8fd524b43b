"""Seeded random tables and damaged files give the right numbers or our own error; and limits."""

import contextlib
import io
import random
import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import lfrzoo as lz

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)).round(4), columns=["u", "y"])


def random_table(rng):
    """A table in a random mix of notations, its values, and whether it names its columns."""
    separator, decimal = rng.choice([",", ";", "\t", " ", ", "]), rng.choice(".,")
    width, named = rng.randint(2, 5), rng.random() < 0.8
    form = rng.choice(["{:.2f}", "{:.5e}", "{:+.4f}", "{:.6g}"])
    quote = '"' if (decimal in separator or rng.random() < 0.2) else ""
    texts = [
        [form.format(rng.gauss(0, 10 ** rng.randint(-2, 4))) for _ in range(width)]
        for _ in range(rng.randint(3, 30))
    ]
    values = np.array(texts, float)
    for row in rng.sample(range(len(texts)), rng.randint(0, 1)):
        words = ["NaN", "n/a", "#N/A"] + [""] * (separator != " " and width > 2)
        texts[row][1], values[row, 1] = rng.choice(words), np.nan
    rows = [[quote + cell.replace(".", decimal) + quote for cell in row] for row in texts]
    header = [[f"ch{i}" for i in range(width)]] * named
    header += [rng.choices(["V", "[A]", "m/s", "°C"], k=width)] * (named and rng.random() < 0.3)
    if named and rng.random() < 0.3:
        header = [["id", *row] for row in header[:1]]
        rows = [[f"r{i}", *row] for i, row in enumerate(rows)]
    ending = rng.choice(["", separator])
    lines = [separator.join(row) + ending for row in header + rows]
    if named and rng.random() < 0.2:
        lines[0] = "# " + lines[0]
    for _ in range(rng.randint(0, 2)):
        lines.insert(rng.randint(0, len(lines)), rng.choice(["", "  ", separator * (width - 1)]))
    lines[:0] = rng.sample(["Prüfstand", "# run 12", "Operator: A. N. Other"], rng.randint(0, 2))
    text = rng.choice(["\n", "\r\n", "\r"]).join(lines + [""] * rng.randint(0, 2))
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), values, named


def damaged(content, rng):
    at = rng.randrange(len(content))
    head, tail = content[:at], content[at + 1 :]
    return rng.choice([head, head + tail, *(head + rng.randbytes(1) + tail for _ in range(4))])


def test_random_tables_give_their_numbers(tmp_path):
    for seed in range(300):
        content, values, named = random_table(random.Random(seed))
        (tmp_path / "a").write_bytes(content)
        data = lz.read(tmp_path / "a", *(("ch0", "ch1") if named else (0, 1)))
        found = np.hstack([data.u, data.y])
        np.testing.assert_allclose(found, values[:, :2], rtol=1e-15, err_msg=f"seed {seed}")


@pytest.mark.filterwarnings("ignore::lfrzoo.LfrzooWarning")
def test_a_damaged_table_keeps_its_other_rows_or_is_refused(tmp_path):
    # Text has no checksum, so the damaged row itself may hold another number.
    outcomes = set()
    for seed in range(400):
        content, values, named = random_table(rng := random.Random(seed))
        (tmp_path / "a").write_bytes(broken := damaged(content, rng))
        try:
            found = lz.read(tmp_path / "a", "ch0" if named else 0).u[:, 0]
        except lz.LfrzooError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        assert np.isin(found, values[:, 0]).sum() >= len(found) - 1, seed
        assert content.startswith(broken) or abs(len(found) - len(values)) <= 1, seed
    assert outcomes == {"read", "refused"}


def write_hdf5(path):
    with h5py.File(path, "w", libver="latest") as file:
        for name in FRAME:
            file.create_dataset(name, data=FRAME[name], fletcher32=True)


ARRAYS = {"log": {"u": FRAME.u.to_numpy(), "note": "text"}, "y": FRAME.y.to_numpy()}
WRITERS = {
    "packed.mat": lambda path: scipy.io.savemat(path, ARRAYS, do_compression=True),
    "plain.mat": lambda path: scipy.io.savemat(path, ARRAYS),
    "a.npz": lambda path: np.savez(path, u=FRAME.u, y=FRAME.y),
    "a.npy": lambda path: np.save(path, FRAME.to_records(index=False)),
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "a.parquet": lambda path: FRAME.to_parquet(path, write_page_checksum=True),
    "a.h5": write_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_damaged_binary_file_is_right_or_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    content, rng, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(120):
        path.write_bytes(damaged(content, rng))
        try:
            data = lz.read(path, "u", "y")
        except lz.LfrzooError:
            refused += 1
        else:
            wrong = (np.hstack([data.u, data.y]) != FRAME.to_numpy()).sum()
            assert wrong <= (name in ("plain.mat", "a.npy")), "only these have no checksum"
    assert refused > 20


def matlab(*elements):
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + b"".join(elements)


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(kind, shape, *rest):
    header = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<ii", *shape))
    return element(14, header + element(1, b"u") + b"".join(rest))


def nested_cells(path):
    content = matrix(6, (1, 1), element(9, bytes(8)))
    for _ in range(2000):
        content = matrix(1, (1, 1), content)
    path.write_bytes(matlab(content))


def huge_file(path):
    with path.open("wb") as file:
        file.truncate(2**30)


def huge_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        np.lib.format.write_array_header_1_0(file, header)


def huge_member(name):
    def write(path):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, b"0")
            archive.getinfo(name).file_size = 2**31

    return write


def hdf5(fill):
    def write(path):
        with h5py.File(path, "w") as file:
            fill(file)

    return write


def huge_sheet(path):
    FRAME.to_excel(small := io.BytesIO(), engine="openpyxl", index=False)
    with zipfile.ZipFile(small) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="31"', b'<row r="2000000000"'))


PAST_THE_LIMITS = {
    "file": huge_file,
    "line": lambda path: path.write_bytes(b"1" * 2**21),
    "channels": lambda path: path.write_bytes(b"1," * 30_000),
    "channels with spaces": lambda path: path.write_bytes(b"1 " * 30_000),
    "values": lambda path: path.write_bytes((b"1," * 999 + b"1\n") * 200 + b"1\n" * 60_000),
    "npy": huge_npy,
    "npz": huge_member("u.npy"),
    "workbook": huge_member("xl/workbook.xml"),
    "sheet": huge_sheet,
    "matlab matrix": lambda path: path.write_bytes(matlab(matrix(6, (10**5, 10**5)))),
    "matlab cells": lambda path: path.write_bytes(matlab(matrix(1, (10**5, 10**5)))),
    "matlab nesting": nested_cells,
    "matlab unpacked": lambda path: path.write_bytes(
        matlab(element(15, zlib.compress(struct.pack("<II", 14, 2**31))))
    ),
    "matlab packed matrix": lambda path: path.write_bytes(
        matlab(
            element(15, zlib.compress(matrix(6, (6000, 10**4), element(2, bytes(6 * 10**7))), 1))
        )
    ),
    "hdf5 values": hdf5(lambda file: file.create_dataset("u", (10**10,), "f8", chunks=(64,))),
    "hdf5 loop": hdf5(lambda file: file.update(loop=file)),
}


@pytest.mark.parametrize("name", PAST_THE_LIMITS)
def test_a_file_past_a_limit_is_refused_in_little_memory(tmp_path, name):
    PAST_THE_LIMITS[name](path := tmp_path / "a")
    with contextlib.ExitStack() as stack:
        if name not in ("sheet", "values"):  # Tracing slows their Python loops tenfold.
            tracemalloc.start()
            stack.callback(tracemalloc.stop)
        with pytest.raises(lz.LfrzooError, match="past the limit of"):
            lz.read(path, 0)
        assert tracemalloc.get_traced_memory()[1] < 20e6


def test_hdf5_links_into_other_files_are_not_followed(tmp_path):
    write_hdf5(tmp_path / "other.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["y"], file["u"] = FRAME.y, h5py.ExternalLink(tmp_path / "other.h5", "u")
    with pytest.raises(lz.LfrzooError, match="no channel 'u'"):
        lz.read(tmp_path / "a.h5", "u")


def test_importing_lfrzoo_loads_no_reader():
    readers = {"pandas", "scipy.io", "h5py", "openpyxl", "pyarrow", "polars"}
    code = f"import sys, lfrzoo; print(sorted({readers} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_short_table_of_plain_numbers_loads_no_pandas(tmp_path):
    (tmp_path / "a.csv").write_text("time,u,y\n0,1,0.1\n0.5,-2,1e-3\n1,3,0.30000000000000004\n")
    code = (
        "import sys, lfrzoo; data = lfrzoo.read('a.csv', 'u', 'y'); "
        "print(data.ts, *data.u.flat, *data.y.flat, 'pandas' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path)
    assert printed == "0.5 1.0 -2.0 3.0 0.1 0.001 0.30000000000000004 False\n"
