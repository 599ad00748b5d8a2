import csv
import json
from pathlib import Path

import numpy as np
import pytest

from safeshield_agents.evaluation.statistics import Estimate
from safeshield_agents.report import Picture, Section, Table, new_figure, plain_text, write_report
from safeshield_agents.storage.files import output_folder, write_atomically, write_csv, write_json
from safeshield_envs.stored import read_json


def test_default_folders_are_never_reused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (output_folder(None, "job", ["a.txt"]) / "a.txt").touch()
    assert output_folder(None, "job", ["a.txt"]) == Path("out/job-2")


def test_results_are_replaced_only_on_request(tmp_path):
    (tmp_path / "a.txt").touch()
    with pytest.raises(ValueError, match=r"a\.txt.*--overwrite"):
        output_folder(tmp_path, "job", ["a.txt"])
    assert output_folder(tmp_path, "job", ["a.txt"], overwrite=True) == tmp_path
    assert output_folder(tmp_path, "job", ["b.txt"]) == tmp_path


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    write_atomically(tmp_path / "a.txt", "old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(tmp_path / "a.txt", "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "old"}


def test_json_is_strict_and_plain(tmp_path):
    write_json(tmp_path / "a.json", {"rate": Estimate(1.0, np.nan, np.inf), "row": np.arange(2)}, 1)
    expected = {"format_version": 1, "rate": {"value": 1.0, "low": None, "high": None}, "row": [0, 1]}
    assert json.loads((tmp_path / "a.json").read_text()) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_is_read_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "a.json").write_text('{"format_version": 1,\r\n"name": "é"}', encoding=encoding)
    assert read_json(tmp_path / "a.json", "note", 1)["name"] == "é"


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format_version": 2}', "Upgrade"), ("[]", "format_version"), ('{"format_version": 1', "line 1")],
)
def test_newer_or_broken_json_is_refused(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_json(tmp_path / "a.json", "note", 1)


def test_csv_keeps_text_from_running_as_a_formula_and_numbers_as_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", [{"=name": " =1+1", "other": '@a,"b"', "number": np.float64(-1.5)}])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["'=name", "other", "number"], ["' =1+1", '\'@a,"b"', "-1.5"]]


def test_report_keeps_users_text_as_text(tmp_path):
    text = r'"><script>$\oops$</script>'
    figure, axes = new_figure()
    axes[0, 0].set_title(plain_text(text))
    blocks = [text, Table([text], [[text]]), Picture(figure, text)]
    write_report(tmp_path / "a.html", text, {text: text}, [Section(text, blocks)])
    page = (tmp_path / "a.html").read_text()
    assert "<script" not in page
    assert page.count("&#34;&gt;&lt;script&gt;") == 10


def test_long_labels_keep_the_ends_that_tell_them_apart():
    labels = [plain_text(f"{top}/a-long-way/down/the-tree/seed{seed}", 20) for top in "ab" for seed in "01"]
    assert len(set(labels)) == 4
    assert {len(label) for label in labels} == {20}
