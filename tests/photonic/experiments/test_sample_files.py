"""Shots are read as people save them, or refused with the cause."""

import collections
import pickle
import zipfile

import numpy as np
import pytest
import strawberryfields as sf
from scipy import io, sparse

from sf_additive import fit_noise
from sf_additive.experiments import reading
from sf_additive.experiments.reading import read_samples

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
        ",pattern,frequency,counts\n0,102,0.971,1200\n1,012,0.028,35\n2,110,0.001,1\n",
        "pattern;Zähler count;hits\n102;;1\xa0200\n012;;35\n110;;1\n".encode("cp1252"),
        "# note\n102 1200\n012 35\n110 1\n",
        "1,0,2,1.200\n0,1,2,35\n1,1,0,1\n",
        '{"patterns": [[1, 0, 2], [0, 1, 2], [1, 1, 0]], "counts": [1200, 35, 1], "run": 7}',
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
        ("a,b,c,count\n,0,2,90\n0,1,2,35\n1,1,0,7\n2,0,1,41\n", "Line 2 has ''"),
        ("a,b,c,count\nNaN,0,2,90\n0,1,2,35\n1,1,0,7\n", "Line 2 has 'NaN'"),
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
        ("0,1,2\n0,1,2\n2,1,0\n", "may number the modes"),
        ("My run\n102 1200\n012 35\n", "'run' counts"),
        ('{"102": 1, "102": 2}', "listed twice"),
        ('{"102": 1,\n "012" 2}', "JSON is broken.*line 2"),
        ("[[1, 0, 2],\n [0, 1", "JSON is broken"),
        (b"PK\x03\x04", "damaged"),
        (b"\xd0\xcf\x11\xe0", "spreadsheet"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (pickle.dumps(SHOTS), "never loaded"),
    ],
)
def test_a_doubtful_file_names_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=rf"shots\.csv: .*{cause}"):
        read_samples(saved(tmp_path, content), 3)


def as_text(rows, header=""):
    return header + "\n" + "\n".join(",".join(map(str, row)) for row in rows)


@pytest.mark.parametrize("modes", [4, 40])
def test_what_stands_beside_the_shots_is_no_shot_and_no_weight(tmp_path, modes):
    """Of 4 modes most patterns come twice, and of 40 none does."""
    rng = np.random.default_rng(1)
    shots = rng.multinomial(2 if modes == 4 else 9, np.ones(modes) / modes, 500)
    names = "".join(f"m{k}," for k in range(modes))
    totals, index, times = shots.sum(axis=1), np.arange(500), np.cumsum(rng.integers(9, size=500))
    for content in (
        *(as_text(np.c_[shots, totals], names + name) for name in ("total counts", "count", "n")),
        as_text(np.c_[shots, np.count_nonzero(shots, axis=1)], names + "hits"),
        as_text(np.c_[shots, totals]),
        as_text(np.c_[index + 1, shots], "count," + names),
        as_text(np.c_[times, shots], "time (ns)," + names),
        as_text([range(5, 5 + modes), *shots]),
        as_text([*shots, ["Total", *shots.sum(axis=0)]]),
    ):
        assert counted(saved(tmp_path, content), modes) == collections.Counter(map(tuple, shots))
    for content, cause in (
        (as_text([*shots, shots.sum(axis=0)]), "Line 502 is the sum"),
        (as_text([shots.sum(axis=0), *shots], names), "Line 2 is the sum"),
        (as_text([range(1, 2 * modes, 2), *shots]), "Line 2 is 1,3,5,7"),
        (as_text(np.c_[times, shots]), "the extra column"),
        (as_text(np.c_[shots, rng.integers(1, 3, 500)]), f"state has {modes} modes"),
        (as_text(np.c_[shots, times], names + "events"), "'events'"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_samples(saved(tmp_path, content), modes)


def test_few_modes_beside_a_column_that_counts_up(tmp_path):
    assert counted(saved(tmp_path, "0;900\n1;80\n2;7"), 1) == {(0,): 900, (1,): 80, (2,): 7}
    rows = [(k, k % 2, 0) for k in range(300)]
    assert counted(saved(tmp_path, as_text(rows)), 2) == {(0, 0): 150, (1, 0): 150}


@pytest.mark.parametrize(
    ("content", "shots", "words"),
    [
        ("0\n1\n0\n2", 4, "is 0, which was read as a shot"),
        ("0,1\n1,0\n0,1", 3, "is 0,1, which was read as a shot"),
        ("0\n5\n7\n6", 3, "numbers of the modes"),
        ("0,1\n2,0\n1,1", 2, "numbers of the modes"),
        ("0\n1.0\n0.0\n2.0", None, "may number the modes"),
        ("0,1\nFalse,True\nTrue,False", None, "may number the modes"),
        ("0,1\n1,0\n1,0", None, "may number the modes"),
    ],
)
def test_a_first_line_that_may_be_a_header_is_never_guessed_silently(
    tmp_path, content, shots, words
):
    path, modes = saved(tmp_path, content), 1 + ("," in content)
    if shots is None:
        with pytest.raises(ValueError, match=words):
            read_samples(path, modes)
    else:
        found = read_samples(path, modes)
        assert found.shots == shots and words in found.notes[0]


def test_a_fit_warns_of_how_it_read_a_file(tmp_path):
    prog = sf.Program(1)
    prog.append(sf.ops.Fock(1), [0])
    with pytest.warns(UserWarning, match="was read as a shot"):
        found = fit_noise(prog, saved(tmp_path, "0\n1\n1\n1\n" * 500), "efficiency")
    assert abs(found["efficiency"] - 0.75) <= found["efficiency"].error < 0.1


def test_the_numbers_that_a_data_frame_gives_its_columns_are_no_shot():
    class Frame:
        columns = range(2)

        def to_csv(self, index, header):
            return as_text([(0, 1), (1, 0)], "0,1" if header is True else ",".join(header))

    assert counted(Frame(), 2) == {(0, 1): 1, (1, 0): 1}


def test_a_long_file_is_read_to_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr("sf_additive.experiments.text_table._BLOCK", 400)
    shots = np.random.default_rng(1).poisson(0.5, (3000, 3))
    shots[2001, 1] = 300
    for number_format in ("%d", "%.18e"):
        np.savetxt(path := tmp_path / "shots.txt", shots, number_format, header="a b c")
        assert counted(path) == collections.Counter(map(tuple, shots))
    for line in ("1,0", "1,0,2,1", "1,0.5,2", "1,-1,2", "1,nan,2", "1,,2", "laser off"):
        with pytest.raises(ValueError, match="Line 2002 has"):
            read_samples(saved(tmp_path, as_text([*shots[:2000], [line], *shots[2000:]])), 3)


@pytest.mark.parametrize("save", [lambda file, arrays: np.savez(file, **arrays), io.savemat])
def test_files_of_named_arrays(tmp_path, save):
    def written(**arrays):
        with (path := tmp_path / "shots").open("wb") as file:
            save(file, arrays)
        return path

    assert counted(written(data=SHOTS, U=np.eye(3) * 1j, run=7)) == collections.Counter(SHOTS)
    assert counted(written(patterns=list(LISTED), counts=list(LISTED.values()))) == LISTED
    for arrays, cause in [
        ({"a": SHOTS, "b": SHOTS}, r"2 do among a \(4, 3\), b"),
        ({"a": SHOTS, "power": [1, 2, 3, 4]}, "'power'"),
        ({"a": np.transpose(SHOTS)}, "Transpose"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_samples(written(**arrays), 3)
    with pytest.raises(ValueError, match="damaged"):
        read_samples(saved(tmp_path, written(a=SHOTS).read_bytes()[:-40]), 3)


def test_other_archives(tmp_path):
    sparse.save_npz(path := tmp_path / "shots.npz", sparse.csr_array(SHOTS))
    assert counted(path) == collections.Counter(SHOTS)
    np.savez(path, shots=np.array(SHOTS, object))
    with pytest.raises(ValueError, match="never loaded"):
        read_samples(path, 3)
    for name, cause in (("xl/workbook.xml", "spreadsheet.*CSV"), ("shots.csv", "zip archive")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "")
        with pytest.raises(ValueError, match=cause):
            read_samples(path, 3)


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
    monkeypatch.setattr(reading, "MAX_TEXT_BYTES", 10)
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
