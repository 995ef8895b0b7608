import math
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch

import torch_stc as stc

CLEAN = (Path(__file__).parents[1] / "data" / "log.csv").read_text()
HEADER, *ROWS = CLEAN.splitlines()
TABLE = np.array([row.split(",") for row in ROWS], dtype=float)
PAIRS = [0, 1, 2, 3, 5, 6, 7]
COLUMNS = {"states": ["angle", "rate"], "inputs": ["torque"], "time": "time", "episode": "run"}

pytestmark = pytest.mark.filterwarnings("ignore::torch_stc.DataWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, **changes):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return stc.Transitions.read_csv(path, **COLUMNS | changes)

    return read


def assert_pairs(transitions, rows):
    assert transitions.states.tolist() == TABLE[rows, 2:4].tolist()
    assert transitions.inputs.tolist() == TABLE[rows, 4:].tolist()
    assert transitions.next_states.tolist() == TABLE[np.add(rows, 1), 2:4].tolist()


def with_times(times):
    return "\n".join([HEADER, *(f'"{time}",{row.partition(",")[2]}' for time, row in zip(times, ROWS, strict=True))])


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page in a title": ("Prüfstand 3 – März\n" + CLEAN).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs with decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "aligned spaces": "\n".join("".join(f"{cell:>9}" for cell in row.split(",")) for row in [HEADER, *ROWS]),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in row.split(",")) for row in [HEADER, *ROWS]),
    "titles": "Rig 3, time and angle\n\nsep=,\n" + CLEAN,
    "units": "\n".join([HEADER, "s,-,rad,rad/s,1", *ROWS]),
    "empty rows": "\n".join([HEADER, "", *ROWS[:2], "", ",,,,", *ROWS[2:], ",,,,", ""]),
    "comments": "\n".join([HEADER, *ROWS[:2], "# checked, fine", *ROWS[2:]]),
    "case and spaces": "\n".join([" Time , RUN,Angle ,rate,\u00a0Torque", *ROWS]),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "typographic minus": CLEAN.replace("-", "−"),
    "two logs joined": "\n".join([HEADER, *ROWS[:5], HEADER, *ROWS[5:]]),
    "iso times": with_times(f"2024-03-05T23:59:{50 + second}.5+01:00" for second in range(9)),
    "day first": with_times(f"25.03.2024 10:00:0{second}" for second in range(9)),
    "month first": with_times(f"03/04/2024 1:00:0{second} PM" for second in range(9)),
    "clock times": with_times(f"00:0{minute}:00,5" for minute in range(9)),
    "jitter": with_times(1.7e9 + step + 0.05 * (-1) ** step for step in range(9)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert_pairs(read(FORMS[form]), PAIRS)


@pytest.mark.parametrize(("delimiter", "between_names"), [(" ", " "), (",", ","), (" ", ", "), (",", " ")])
def test_savetxt(tmp_path, delimiter, between_names):
    np.savetxt(tmp_path / "log", TABLE, delimiter=delimiter, header=HEADER.replace(",", between_names))
    assert_pairs(stc.Transitions.read_csv(tmp_path / "log", **COLUMNS), PAIRS)


@pytest.mark.parametrize("name", ["Höhe °", "T [°C]", "Débit m³/h", "flow µl", "Preis €"])
def test_excels_western_code_page_is_recognised(read, name):
    assert_pairs(read(CLEAN.replace("angle", name).encode("cp1252"), states=[name, "rate"]), PAIRS)


@pytest.mark.parametrize(("name", "encoding"), [("угол", "cp1251"), ("角度", "Shift_JIS"), ("úhel č", "windows-1250")])
def test_another_code_page_is_asked_for_only_if_a_name_needs_it(read, name, encoding):
    content = CLEAN.replace("angle", name).encode(encoding)
    assert_pairs(read(content, states=[2, 3]), PAIRS)
    assert_pairs(read(content, states=[name, "rate"], encoding=encoding), PAIRS)
    with pytest.raises(ValueError, match="pass the file's encoding"):
        read(content, states=[name, "rate"])


@pytest.mark.parametrize(
    ("content", "changes", "rows", "counted"),
    [
        (CLEAN, {"time": None}, PAIRS, "1 across a change of episode"),
        (CLEAN, {"episode": None}, PAIRS, "1 across a gap in time"),
        (CLEAN.replace(ROWS[2] + "\n", ""), {}, [0, 3, 5, 6, 7], "1 across a gap in time .first after line 3"),
        (CLEAN.replace("1.0757", ""), {}, [0, 3, 5, 6, 7], "dropped 3 of 8.*2 across a missing value"),
        (CLEAN.replace("1.0757", "#N/A"), {}, [0, 3, 5, 6, 7], "2 across a missing value"),
        (CLEAN.replace("-1.25", "NaN"), {}, [0, 1, 3, 5, 6, 7], "1 across a missing value"),
        (CLEAN[:-9], {}, PAIRS[:-1], "1 across a missing value"),
    ],
)
def test_nothing_is_joined_across_a_break(read, content, changes, rows, counted):
    with pytest.warns(stc.DataWarning, match=counted):
        assert_pairs(read(content, **changes), rows)


@pytest.mark.parametrize(
    ("content", "changes", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no transition"),
        (b"PK\x03\x04", {}, "save it as CSV"),
        (CLEAN, {"inputs": ["torqe"]}, "did you mean 'torque'"),
        (CLEAN, {"inputs": ["rate"]}, "named once"),
        (CLEAN.replace("torque", "torque,rate"), {}, "line 1 has 2 columns that could be 'rate'"),
        (CLEAN.replace("1.0757", "1.07 rad"), {}, "line 4 has '1.07 rad' under 'angle'"),
        (CLEAN.replace("1.0757", "1,0757"), {}, "line 4 has 6 cells"),
        (CLEAN.replace("1.0757", '"1.0757'), {}, "line 4 .* never closed"),
        (CLEAN.replace(",", " ").replace("1.0757", ""), {}, "line 4 has 4 cells"),
        (CLEAN.replace(",", ";").replace("1.0757", "1,0757"), {}, "line 4 has '1,0757'"),
        (CLEAN.replace(ROWS[2], ",,,,"), {"time": None}, "line 4 has only empty cells"),
        ("time;run;angle;rate;torque\n1;1;1.234;2;3\n2;1;1.235;2;3", {}, "line 2 has '1.234'.*pass decimal"),
        (with_times(range(9, 0, -1)), {}, "runs backwards, as on line 3"),
        (with_times(step // 3 for step in range(9)), {}, "repeats, as on line 3"),
        (with_times(3**step for step in range(9)), {}, "no fixed period"),
        (with_times(["noon", *(f"10:0{minute}" for minute in range(8))]), {}, "line 2 has the time 'noon'"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(read, content, changes, message):
    with pytest.raises(ValueError, match=message):
        read(content, **changes)


def test_dates_that_change_the_result_with_their_order_are_refused(read):
    times = [f"01/02/2024 23:59:5{second}" for second in (7, 8, 9)] + [f"02/02/2024 00:00:0{s}" for s in range(6)]
    with pytest.raises(ValueError, match="line 5 .* day or its month"):
        read(with_times(times))


@pytest.mark.parametrize(("decimal", "angle"), [(".", 1.234), (",", 1234)])
def test_decimal_settles_a_doubt(read, decimal, angle):
    found = read("time;run;angle;rate;torque\n1;1;1.234;2;3\n2;1;1.235;2;3", decimal=decimal)
    assert found.states.tolist() == [[angle, 2]]


def test_joining():
    one = stc.Transitions([[1, 2]], [[3]], torch.tensor([[4.0, 5.0]]))
    assert len(one + one) == 2
    with pytest.raises(ValueError, match="different plants"):
        one + stc.Transitions([[1]], [[3]], [[4]])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (([[1]], [1], [[1]]), "one row per transition"),
        (([[1]], [[1], [2]], [[1]]), "inputs has 2 rows"),
        (([[1]], [[1]], [[1, 2]]), "next_states has shape"),
        (([[1]], [[1]], [[math.nan]]), "next_states has a NaN"),
    ],
)
def test_bad_tables(tables, message):
    with pytest.raises(ValueError, match=message):
        stc.Transitions(*tables)


def test_data_frames_are_paired_by_name():
    states = pandas.DataFrame({"a": [1.0], "b": [2.0]})
    assert stc.Transitions(states, [[0]], 10 * states[["b", "a"]]).next_states.tolist() == [[10, 20]]


def test_a_masked_entry_is_not_data():
    with pytest.raises(ValueError, match="NaN or infinite"):
        stc.Transitions(np.ma.masked_equal([[1.0], [-999]], -999), [[0], [0]], [[1], [1]])


@pytest.mark.parametrize(
    "content", ["  1.0e+00\t  5\t\n  2.0e+00\t  6\t\n", "1,5\n2,6", "1,0;5\n2,0;6", "u,x\n1,5\n2,6\n"]
)
def test_columns_by_position(read, content):
    log = read(content, states=[1], inputs=[0], time=None, episode=None)
    assert [log.states.item(), log.inputs.item(), log.next_states.item()] == [5, 1, 6]


def test_a_name_without_a_header_is_explained(read):
    with pytest.raises(ValueError, match="no header row.*by position"):
        read("1 5\n2 6\n")


@pytest.mark.parametrize(
    ("content", "states"),
    [
        ('t,"force\n(N)",x,u,note\n0,9,1,0,\n1,9,2,0,\n2,9,3,0,\n', [1, 2]),
        ("note,x,u\na,1,0\n#2 valve,2,0\n#NAME?,3,0\nb,4,0\n", [1, 2, 3]),
        ('x,u,note\n1,0,"first\n# second"\n2,0,\n3,0,\n', [1, 2]),
        ("x,u\n1,0\n2,0\n#NAME?,0\n4,0\n5,0\n", [1, 4]),
        ("x,u\n1,0\n2,0\nERR,0\n4,0\n5,0\n", [1, 4]),
        ("t,x,u\n0,1,0\n1,2,0\n2,3,0\nTotal,6,0\n", [1, 2]),
    ],
)
def test_odd_cells_make_no_false_transition(read, content, states):
    log = read(content, states=["x"], inputs=["u"], time=None, episode=None)
    assert log.states[:, 0].tolist() == states
    assert torch.equal(log.next_states, log.states + 1)


def test_a_huge_log_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(200_000_000)
    with pytest.raises(ValueError, match="200 MB, over the limit"):
        stc.Transitions.read_csv(tmp_path / "huge.csv", states=[0], inputs=[1])
