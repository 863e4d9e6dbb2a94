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
        lambda text: text.encode("utf-16"),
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
        (lambda lines: [*lines[:20], "12,5", *lines[21:]], "Line 21.*'12,5'"),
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
