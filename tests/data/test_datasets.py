import functools
import http.server
import threading

import numpy as np
import pandas as pd
import pytest

import jaxddc as ddc
from jaxddc import datasets


@pytest.fixture
def folder(data_folder):
    return data_folder / "rust1987"


def test_rows_and_increments_are_the_published_ones(folder):
    for groups, counts in {(4,): [1682, 2555, 55], (1, 2, 3, 4): [2845, 5215, 96]}.items():
        data = datasets.rust_buses(folder, groups)
        assert np.bincount(data["increment"]).tolist() == counts
    assert list(data) == ["bus", "month", "miles", "mileage", "replace", "increment"]
    assert data["replace"].sum() == 60
    everything = datasets.rust_buses(folder, range(1, 9), bins=175)
    assert everything["bus"].nunique() == 162 and everything["mileage"].max() < 175


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: (text + "\x1a").encode(),
        lambda text: text.replace("\n", "  \n\n").encode(),
    ],
)
def test_other_copies_of_the_files(folder, tmp_path, change):
    text = "\n".join((folder / "rt50.asc").read_text().replace("\x1a", "").split()) + "\n"
    (tmp_path / "RT50.ASC").write_bytes(change(text))
    pd.testing.assert_frame_equal(datasets.rust_buses(tmp_path, 2), datasets.rust_buses(folder, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: lines[:-5], "235 values, not the 240.*truncated"),
        (lambda lines: [*lines[:-1], lines[-1][:-2]], "runs backwards.*truncated"),
        (lambda lines: [*lines[:20], "12,5", *lines[21:]], "Value 21.*'12,5'"),
        (lambda lines: [*lines[:20], "12 5", *lines[21:]], r"rt50\.asc cannot be read.*line 21"),
        (lambda lines: ["12 5", *lines[1:]], "one number on each line"),
        (lambda lines: [], r"rt50\.asc cannot be read"),
    ],
)
def test_damaged_files(folder, tmp_path, change, message):
    lines = (folder / "rt50.asc").read_text().replace("\x1a", "").split()
    (tmp_path / "rt50.asc").write_text("\n".join(change(lines)))
    with pytest.raises(ddc.DataError, match=message):
        datasets.rust_buses(tmp_path, 2)


def test_bad_arguments(tmp_path):
    with pytest.raises(ddc.DataError, match=r"holds no a530875\.asc"):
        datasets.rust_buses(tmp_path)
    with pytest.raises(ddc.DataError, match="1 to 8"):
        datasets.rust_buses(tmp_path, (4, 9))
    with pytest.raises(ddc.DataError, match="1 to 8"):
        datasets.rust_buses(tmp_path, [[4]])
    with pytest.raises(ddc.DataError, match="must be a path"):
        datasets.rust_buses(4)
    (tmp_path / "rt50.asc").mkdir()
    with pytest.raises(ddc.DataError, match="cannot be read"):
        datasets.rust_buses(tmp_path, 2)


def test_download_is_checked_and_cached(folder, tmp_path, monkeypatch):
    served = tmp_path / "served"
    served.mkdir()
    (served / "rt50.asc").write_bytes((folder / "rt50.asc").read_bytes())
    (served / "g870.asc").write_text("tampered")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(datasets, "_SOURCE", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            downloaded = datasets.rust_buses(groups=2)
            with pytest.raises(ddc.DataError, match=r"g870\.asc intact"):
                datasets.rust_buses(groups=1)
        finally:
            server.shutdown()
    pd.testing.assert_frame_equal(downloaded, datasets.rust_buses(folder, 2))
    pd.testing.assert_frame_equal(datasets.rust_buses(groups=2), downloaded)
    with pytest.raises(ddc.DataError, match=r"offline.*rust_buses\(folder\)"):
        datasets.rust_buses(groups=3)


@pytest.fixture
def careers(data_folder):
    return data_folder / "keane_wolpin1997"


def test_the_nlsy_sample_has_the_published_size_and_counts_experience(careers):
    data = datasets.keane_wolpin_careers(careers)
    assert (len(data), data["id"].nunique(), data["log_wage"].count()) == (12_359, 1373, 5207)
    firsts = data[data["period"] == 0]
    assert (firsts["age"] == 16).all() and set(firsts["years_of_school"]) == {7, 8, 9, 10, 11}
    for job in ("white", "blue", "military"):
        gained = data.groupby("id")[job].diff().shift(-1).dropna()
        assert (gained == (data["choice"] == job)[gained.index]).all()
    assert data.dropna()["choice"].isin(["white", "blue", "military"]).all()


def _careers_from(careers, folder, change, encoding="utf-8"):
    lines = (careers / "kw_97_data.csv").read_text().splitlines()
    (folder / "KW_97_DATA.csv").write_text("\r\n".join(change(lines)), encoding)
    return datasets.keane_wolpin_careers(folder)


def test_the_nlsy_file_in_another_order_and_encoding(careers, tmp_path):
    def as_exported(lines):
        return [x.replace(",", ";") for x in (lines[0].upper(), ",,,,", *lines[:0:-1])]

    found = _careers_from(careers, tmp_path, as_exported, "utf-8-sig")
    pd.testing.assert_frame_equal(found, datasets.keane_wolpin_careers(careers))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:-3], "13729 rows.*truncated"),
        (lambda x: [], r"DATA\.csv cannot be read"),
        (lambda x: x[1:], "must name the columns"),
        (lambda x: [*x[:2], "6,16,11,1", *x[3:]], "Row 3"),
        (lambda x: [*x[:2], "6,16,11,9,", *x[3:]], "Row 3.*'6', '16', '11', '9'"),
        (lambda x: [*x[:2], x[1], *x[3:]], "ages of man 6"),
    ],
)
def test_damaged_nlsy_files(careers, tmp_path, change, message):
    with pytest.raises(ddc.DataError, match=message):
        _careers_from(careers, tmp_path, change)


def test_a_file_in_another_encoding_is_named(careers, tmp_path):
    with pytest.raises(ddc.DataError, match=r"KW_97_DATA\.csv is not text in UTF-8"):
        _careers_from(careers, tmp_path, list, "utf-16")
