"""Logs as they come from the field: cut off, in other languages, with codes and housekeeping."""

import struct
from pathlib import Path

import asammdf
import nptdms
import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.cli import main

LOGS = Path(__file__).with_name("logs")
U, Y = np.random.default_rng(1).normal(size=(2, 40))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log"


def inspect(capsys, path, *flags):
    assert main(["inspect", str(path), *flags]) == 0
    out, err = capsys.readouterr()
    assert err == ""
    return out


@pytest.mark.parametrize("head", ["u\ty\n", "LabVIEW Measurement\t\nX_Value\tu\ty\n"])
@pytest.mark.parametrize(
    ("form", "scale", "unseen"),
    [("{:.1e}", 1e-4, 0), ("{:.4f}", 30, 0), ("{:g}", 3e-5, 1), ("{!r}", 1, 4)],
)
def test_a_text_cut_anywhere_in_its_last_line_gives_no_wrong_sample(
    path, head, form, scale, unseen
):
    """Where the number of digits varies, the loss of the last few cannot be seen."""
    cells = [form.format(y) for y in (scale * Y).tolist()]
    clock = "{}\t" if "X_Value" in head else ""
    text = head + "\n".join(clock.format(i) + f"{i}.5\t{cell}" for i, cell in enumerate(cells))
    path.write_text(text)
    assert len(lz.read(path, "u", "y")) == 40
    for end in range(text.rindex("\n") + 2, len(text) - unseen):
        path.write_text(text[:end])
        with pytest.warns(lz.LfrzooWarning, match="cut short"):
            assert lz.read(path, "u", "y").y[:, 0] == pytest.approx([*map(float, cells[:-1])])


@pytest.mark.parametrize("timing", [{"wf_increment": 0.25}, {}])
def test_a_cut_tdms_file_gives_the_samples_that_all_channels_have(path, timing):
    with nptdms.TdmsWriter(path) as writer:
        for part in (slice(20), slice(20, None)):
            signals = {"u": U[part], "y": Y[part]}
            writer.write_segment([nptdms.ChannelObject("g", *s, timing) for s in signals.items()])
    content = path.read_bytes()
    assert len(lz.read(path, "u", "y")) == 40
    for lost, length in ((3, 39), (80, 30), (200, 20), (330, 20)):
        path.write_bytes(content[:-lost])
        with pytest.warns(lz.LfrzooWarning, match="cut short"):
            data = lz.read(path, "u", "y")
        np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y][:length])


def flight():
    """Four seconds of a gyro and motors at 250 Hz, among slow topics. The first row is stale."""

    def message(kind, content):
        return struct.pack("<Hc", len(content), kind.encode()) + content

    topics = {"telemetry_status": ("data_rate", 1), "battery_status": ("voltage_v", 1)}
    topics |= {f"estimator{i}": ("temperature", 2) for i in range(9)}
    topics |= {"actuator_motors": ("control", 250), "sensor_combined": ("gyro_rad", 250)}
    parts, rng = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 10**7)], np.random.default_rng(0)
    for name, (field, _) in topics.items():
        parts += [message("F", f"{name}:uint64_t timestamp;float {field};float[5] z;".encode())]
    parts += [message("A", struct.pack("<BH", 0, i) + t.encode()) for i, t in enumerate(topics)]
    for k in (-500, *range(1000)):
        for i, (field, rate) in enumerate(topics.values()):
            if k % (250 // rate) == 0:
                value = 1200 if field == "data_rate" else rng.normal()
                stamp = 10**7 + 4000 * k + 100 * i + rng.integers(50)
                parts += [message("D", struct.pack("<HQf20x", i, stamp, value))]
    return b"".join(parts)


def test_a_flight_log(path, capsys):
    path.write_bytes(flight())
    for resample in (False, True):
        with pytest.warns(lz.LfrzooWarning, match="splitting leaves out") as caught:
            [data] = lz.read(path, "control", "gyro_rad", split=True, resample=resample)
        assert (data.ts, len(caught)) == (0.004, 1) and len(data) >= 999
    with pytest.warns(lz.LfrzooWarning, match="splitting leaves out"):
        records = lz.read(path, "voltage_v", "gyro_rad", split=True, resample=True)
    assert min(map(len, records)) > 1

    assert main(["inspect", str(path)]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["sensor_combined", "6", "1001", "250"] in lines and len(lines) < 30
    assert ["Sample", "time:", "0.004", "s"] in [line[:4] for line in lines]
    assert lines[-1][3:7] == ["--u", "actuator_motors.control", "--y", "sensor_combined.gyro_rad"]
    assert main(["inspect", str(path), "--find", "GYRO"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("sensor_combined.gyro_rad")


def test_a_cut_flight_log_is_named(path):
    path.write_bytes((content := flight())[: len(content) // 4])
    with pytest.warns(lz.LfrzooWarning, match=r"cut short .* 0\.9 s after its start"):
        assert len(lz.read(path, None, "gyro_rad", rows=slice(1, None))) < 260


def test_a_code_for_no_value_is_a_missing_sample(path):
    assert np.isnan(lz.read(LOGS / "not_available.mf4", "u", "temp").y).sum() == 1
    table = {"default_addr": {"a": 0.5, "b": 1}}
    for i, (code, text) in enumerate({0: "Stopped", 7: "Not available", 254: "Fehler"}.items()):
        table |= {f"val_{i}": code, f"text_{i}": text}
    with asammdf.MDF() as mdf:
        raw = np.array([0, 2, 7, 254, 253], np.uint8)
        mdf.append([asammdf.Signal(raw, np.arange(5.0), name="y", unit="V", conversion=table)])
        mdf.save(path).rename(path)
    np.testing.assert_array_equal(lz.read(path, None, "y").y[:, 0], [0, 2, np.nan, np.nan, 127.5])


@pytest.mark.parametrize(
    ("title", "step", "ts"),
    [("dauer_ms", 10, 0.01), ("χρόνος [s]", 0.5, 0.5), ("отсчёт (мс)", 2, 0.002), ("i_d", 1, None)],
)
def test_a_clock_is_known_by_its_unit_and_its_even_steps(path, title, step, ts):
    rows = "".join(f"{u},{step * i},{y}\n" for i, (u, y) in enumerate(zip(U, Y, strict=True)))
    path.write_text(f"u,{title},y\n{rows}", encoding="utf-8")
    assert lz.read(path, "u", "y").ts == ts
    path.write_text(f"u,y,{title}\n{rows}", encoding="utf-8")
    assert lz.read(path, "u", "y").ts is None


def test_the_signal_that_steps_and_holds_is_the_input(path, capsys):
    out = inspect(capsys, LOGS / "tempo_ms.csv")
    assert "0.01 s" in out and "--u motor_pct --y angulo_deg" in out
    coarse = np.round(30 * (1 - np.exp(-np.arange(200) / 50)))
    np.savetxt(path, np.c_[coarse, np.arange(200) > 3], header="current heater", comments="")
    assert "--u heater --y current" in inspect(capsys, path)


def test_serial_dates():
    log = {"u": U, "y": Y, "Datum": np.round(45352.5 + np.arange(40) / 1440, 6)}
    assert lz.read(log, "u", "y").ts == 60
    assert lz.read(log, "u", "y", ts=2).ts == 2
    with pytest.warns(lz.LfrzooWarning, match="read in d.*steps of 59.99"):
        assert lz.read({"when": log["Datum"], "y": Y}, None, "y").ts == 60


@pytest.mark.parametrize("at", [0, 20])
def test_two_kinds_of_line_are_named_and_the_remedy_works(path, at):
    lines = [f"{i}.000 {y:.3f}\n" for i, y in enumerate(Y)]
    lines[at:at] = ["pwm: 53.000 1.000\n", "pwm: 143.000 0.000\n"]
    path.write_text("".join(lines))
    with pytest.raises(lz.LfrzooError, match=r"two kinds of line.*'0\.000 .*'pwm: .*delete") as e:
        lz.read(path, 0, 1)
    assert "header" not in str(e.value)
    path.write_text("".join(line for line in lines if "pwm" not in line))
    assert len(lz.read(path, 0, 1)) == 40
