"""Shots are read as people save them, or refused with the cause."""

import collections
import pickle

import numpy as np
import pytest

from sf_additive.experiments import samples
from sf_additive.experiments.samples import read_samples

SHOTS = [(1, 0, 2), (0, 1, 2), (1, 0, 2), (1, 1, 0)]
LISTED = {(1, 0, 2): 1200, (0, 1, 2): 35, (1, 1, 0): 1}


def counted(source, modes=3):
    found = read_samples(source, modes)
    return dict(zip(map(tuple, found.patterns.tolist()), found.repeats.tolist(), strict=True))


def saved(folder, content):
    (path := folder / "shots.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return path


@pytest.mark.parametrize(
    "content",
    [
        "1,0,2\n0,1,2\n1,0,2\n1,1,0",
        "\ufeffRun 7, 1 May\r\n\r\nd1;d2;d3;\r\n1;0;2;\r\n;;;\r\n0;1;2;\r\n1;0;2;\r\n1;1;0;\r\n",
        "a\tb\tc\n1\t0\t2\n0\t1\t2\n1\t0\t2\n1\t1\t0\n".encode("utf-16"),
        "Zählung\n1,0;0,0;2,0\n0,0;1,0;2,0\n1,0;0,0;2,0\n1,0;1,0;0,0\n".encode("cp1252"),
        "# x y z\n1.0e+00 0.0e+00  2.0e+00\n0 1 2\n# pause\n 1 0 2 # again\n1 1 0\nEnd of run\n",
        "|1,0,2>\n|0,1,2>\n|1,0,2>\n|1, 1, 0⟩\n",
        "pattern\n102\n012\n102\n110\n",
        "[1 0 2]\n(0, 1, 2)\n[1, 0, 2]\n(1,1,0)\n",
        ",0,1,2\n0,1,0,2\n1,0,1,2\n2,1,0,2\n3,1,1,0\n",
        "1,1,0,2\n2,0,1,2\n3,1,0,2\n4,1,1,0\n",
        "shot,q2,q0,q1,note\n0,2,1,0,\n1,2,0,1,ok\n2,2,1,0,\n3,0,1,1,\n",
        "m0,m1,m2\n1,0,2\n0,1,2\nm0,m1,m2\n1,0,2\n1,1,0\nTotal,2,6\n",
        "[[1, 0, 2], [0, 1, 2],\n [1, 0, 2], [1, 1, 0]]",
    ],
)
def test_one_shot_a_row(tmp_path, content):
    assert counted(saved(tmp_path, content)) == collections.Counter(SHOTS)


@pytest.mark.parametrize(
    "content",
    [
        "state,count\n|1,0,2>,1200\n|0,1,2>,35\n|1,1,0>,1\n",
        '"|1,0,2>","1,200"\n"|0,1,2>",35\n"|1,1,0>",1\n',
        "102: 1200\n012: 35\n110: 1\n",
        "|1,0,2>: 1200\n|0,1,2>: 35\n|1,1,0>: 1\n",
        "Counts;Pattern\n1.200;102\n35;012\n1;110\n",
        "1,0,2;1200\n0,1,2;35\n1,1,0;1\n",
        "1 0 2 1200\n0 1 2 35\n1 1 0 1\n",
        "1200,1,0,2\n35,0,1,2\n1,1,1,0\n",
        "0,1,2,count\n1,0,2,1000\n0,1,2,35\n1,1,0,1\n1,0,2,200\n3,0,0,0\n",
        "outcome,probability,counts\n102,0.971,1200\n012,0.028,35\n110,0.001,1\n",
        '{"102": 1200, "|0,1,2>": 35, "(1, 1, 0)": 1}',
    ],
)
def test_a_column_of_counts(tmp_path, content):
    assert counted(saved(tmp_path, content)) == LISTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no shots"),
        ("a,b,c\n", "no shots"),
        ("1,0,2\n0,1\n1,0,2\n", "Line 2 has 2 entries"),
        ("1,0,2\n0,NaN,2\n1,0,2\n", "Line 2 has 'NaN'"),
        ("about 1,0,2\n0,1,2\n1,0,2\n", "Line 1 has 'about 1'"),
        ("1,0,2\nlaser off\n1,0,2\n", "Line 2 has 'laser off'"),
        ("1,0,2\n0,-1,2\n", "Line 2 has '-1'"),
        ("1,0,2,0\n1,0,2,1\n0,1,0,0\n", "4 columns of numbers, and the state has 3"),
        ("m0,m1,m2,m3\n1,0,2,7\n", "names 4 modes"),
        ("1,0\n0,1\n", "2 columns of numbers"),
        ("pattern,count\n102,5\n12,7\n", "leading zeros"),
        ("102,120\n110,300\n", "Several columns"),
        ("pattern,count\n102,0.75\n012,0.25\n", "no frequencies"),
        ("pattern,count\n102,1.200\n012,3.500\n", "thousands separator"),
        ("pattern,probability\n102,0.75\n012,0.25\n", "Probabilities"),
        ("m0,m1,m2,power\n1,0,2,7\n0,1,2,9\n", "'power'"),
        ("0,1,2\n1,0,2\n2,1,0\n", "may number the modes"),
        ('{"102": 1, "102": 2}', "listed twice"),
        (b"PK\x03\x04", "zip archive"),
        (pickle.dumps(SHOTS), "never loaded"),
    ],
)
def test_a_doubtful_file_names_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=rf"shots\.csv: .*{cause}"):
        read_samples(saved(tmp_path, content), 3)


def test_npy_files(tmp_path, monkeypatch):
    path = tmp_path / "shots.npy"
    for array in (
        np.array(SHOTS, ">i2"),
        np.asfortranarray(SHOTS, float),
        ["102", "012", "102", "110"],
    ):
        np.save(path, array)
        assert counted(str(path)) == collections.Counter(SHOTS)
    np.save(path, np.array(SHOTS, object))
    with pytest.raises(ValueError, match="never loaded"):
        read_samples(path, 3)
    with path.open("wb") as file:
        header = {"descr": "<i8", "fortran_order": False, "shape": (10**12, 3)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="smaller than it says"):
        read_samples(path, 3)
    monkeypatch.setattr(samples, "MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="limit for text"):
        read_samples(saved(tmp_path, "1,0,2\n" * 5), 3)


def test_objects():
    assert counted({"102": 1000, (1, 0, 2): 200.0, "|0,1,2>": 35, "1 1 0": 1}) == LISTED
    assert counted([3, 0, 3], 1) == {(3,): 2, (0,): 1}
    assert counted(np.array([[300, 0, 1]])) == {(300, 0, 1): 1}
    kinds = [read_samples(rows, 2).clicks for rows in ([[True, False]], [[1, 0]], [[2, 0]])]
    assert kinds == [True, None, False]
    for source, cause in [
        (np.transpose(SHOTS), "Transpose"),
        ([[1, 0, 0.5]], "whole"),
        ([[1, 0, 2], [1, 0]], "3 entries"),
        ({"102": 0.5}, "frequencies"),
        ({"10": 5}, "not a pattern of 3"),
        ({"102": 0}, "no shots"),
        (np.broadcast_to(0, (2**27, 3)), "limit"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_samples(source, 3)
