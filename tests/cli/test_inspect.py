"""`lfrzoo inspect`, and the flags that choose a record."""

import argparse
import shlex

import numpy as np
import pytest

import lfrzoo as lz
from lfrzoo.cli import main
from lfrzoo.cli._records import add_record_arguments, read_records

LOG = "time [ms];speed [rpm];current [A];note\n0;;1,5;a\n10;2,5;-3;b\n20;7;2;c\n30;4;1;d\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(text, name="rig log.csv"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def parse(*flags):
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="*")
    parser.add_argument("--out")
    add_record_arguments(parser)
    return parser.parse_args(flags)


def inspect(capsys, *arguments):
    """What the command prints, and the records that its `fit` command reads."""
    assert main(["inspect", *arguments]) == 0
    out = capsys.readouterr().out
    words = shlex.split(out.splitlines()[-1])
    assert words[:2] == ["lfrzoo", "fit"]
    args = parse(*words[2:])
    return out, read_records(args.files, args, rows=args.rows)


def model(ts=0.01, unit="A"):
    scaling = lz.Scaling([lz.Channel("current", unit)], [lz.Channel("speed")], ts=ts)
    return lz.LinearStateSpace(0.5, 1, 1, 0, scaling)


def test_it_lists_channels_and_sample_time(capsys):
    out, _ = inspect(capsys, write(LOG))
    assert [line.split() for line in out.splitlines()[:5]] == [
        ["channel", "column", "unit", "samples", "min", "max", "missing"],
        ["time", "0", "ms", "4", "0", "30", "0"],
        ["speed", "1", "rpm", "4", "2.5", "7", "1"],
        ["current", "2", "A", "4", "-3", "2", "0"],
        ["note", "3", "4", "text"],
    ]
    assert "Sample time: 0.01 s (100 Hz), from 'time'" in out
    assert "lfrzoo fit 'rig log.csv' --u current --y speed --out model.json" in out


def test_the_command_keeps_the_flags(capsys):
    flags = ["--no-time", "--ts", "2", "--rows=-3:", "--decimal", ",", "--u", "1", "--month-first"]
    out, [record] = inspect(capsys, write(LOG), *flags)
    assert (record.u[:, 0].tolist(), record.y_names, record.ts) == ([2.5, 7, 4], ("current",), 2)
    assert "--month-first" in out


@pytest.mark.parametrize("name", ["<script>", "=1+1", "$(date) 'x'", "-x", "\x1b[2J", "a\u202eb"])
def test_names_stay_text(capsys, name):
    out, [record] = inspect(capsys, write(f"{name},other\n1.5,2\n0.5,1\n"))
    assert out.replace("\n", "").isprintable()
    assert record.u_names == (name,)


def test_a_gap_is_reported_and_the_command_splits_at_it(capsys):
    out, records = inspect(capsys, write(LOG + "90;1;1;e\n100;2;2;f\n"))
    assert "gap before row 4 (line 6)" in out
    assert [len(record) for record in records] == [4, 2]


def test_a_file_without_names_or_time(capsys):
    out, [record] = inspect(capsys, write("1 0.5 2.5\n2 0.1 3.5\n3 0.7 1.5\n"))
    assert "--ts" in out
    assert (record.u_names, record.y_names) == (("1",), ("2",))


def test_one_ambiguous_channel_does_not_hide_the_others(capsys):
    out, [record] = inspect(capsys, write('count,u,y\n"1,234",0.5,1\n"2,345",0.1,2\n'))
    assert "--decimal" in out
    assert record.u_names == ("u",)


def test_a_mistake_exits_with_2(capsys):
    assert main(["inspect", write(LOG), "--u", "curent"]) == 2
    assert "did you mean 'current'" in capsys.readouterr().err


@pytest.mark.slow
def test_every_published_record_gets_a_command_that_reads_it(capsys, data_dir):
    paths = sorted(data_dir.glob("*/*"))
    assert paths
    for path in paths:
        _, [record] = inspect(capsys, str(path))
        assert len(record) >= 1000


def test_a_model_gives_the_channels_and_the_sample_time():
    [record] = read_records([write("speed,current\n1,2\n3,4\n")], parse(), model())
    assert (record.u[:, 0].tolist(), record.y_names, record.ts) == ([2, 4], ("speed",), 0.01)


def test_another_sample_time_is_an_error_unless_resampled():
    with pytest.raises(lz.LfrzooError, match=r"0\.01 s but the model has 0\.005 s.*--resample"):
        read_records([write(LOG)], parse(), model(ts=0.005))
    [record] = read_records([write(LOG)], parse("--resample"), model(ts=0.005))
    np.testing.assert_allclose(record.u[:3, 0], [1.5, 1.5, -3])


def test_another_unit_is_a_warning():
    with pytest.warns(lz.LfrzooWarning, match="'A' but the model has 'mA'"):
        read_records([write(LOG)], parse(), model(unit="mA"))


def test_outputs_may_be_optional():
    paths = [write("current\n1\n2\n"), write("current,speed\n1,\n2,\n", "b"), write(LOG, "c")]
    records = read_records(paths, parse(), model(), outputs_required=False)
    assert [record.ny for record in records] == [0, 0, 1]
    for flags, required in (((), True), (("--y", "speed"), False)):
        with pytest.raises(lz.LfrzooError, match="no channel 'speed'"):
            read_records(paths, parse(*flags), model(), outputs_required=required)


def test_channels_must_be_named_without_a_model():
    with pytest.raises(lz.LfrzooError, match=r"--u .* --y.*'time', 'speed'"):
        read_records([write(LOG)], parse("--u", "current"))


@pytest.mark.parametrize(
    ("title", "flags"),
    [("run,x", ()), ("run,t", ()), ("cell,t", ("--split-by", "cell", "--y", "y"))],
)
def test_the_commands_take_each_run_as_an_experiment(capsys, title, flags):
    rows = [f"{i // 4},{i % 4 * (title != 'run,x')},{i * i}.5" for i in range(12)]
    out, records = inspect(capsys, write("\n".join([title + ",y", *rows])), *flags)
    assert "Experiments: 3" in out
    assert [(record.nu, record.y[0, 0]) for record in records] == [(0, 0.5), (0, 16.5), (0, 64.5)]


def test_a_model_without_input_reads_its_record():
    scaling = lz.Scaling([], [lz.Channel("speed")], ts=0.01)
    free = lz.LinearStateSpace(0.5, np.zeros((1, 0)), 1, np.zeros((1, 0)), scaling)
    [record] = read_records([write(LOG)], parse(), free, outputs_required=False)
    assert (record.nu, record.y_names) == (0, ("speed",))
    with pytest.raises(lz.LfrzooError, match="no channel 'speed'"):
        read_records([write("a\n1\n2\n")], parse(), free, outputs_required=False)


def test_uneven_times_are_kept_for_a_continuous_model_only():
    t = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.15, 60))
    path = write("t,current,speed\n" + "".join(f"{s},{s * s},{-s}\n" for s in t))
    args = parse("--u", "current", "--y", "speed")
    with pytest.raises(lz.LfrzooError, match=r"--resample.*--continuous"):
        read_records([path], args)
    args.continuous = True
    np.testing.assert_allclose(read_records([path], args)[0].t, t - t[0], atol=1e-12)
