import numpy as np
import pytest

from gpuls.io.files import InputError
from gpuls.io.tables import Dialect, Table

CLEAN = "y,größe,b\n1.5,-2,1234.5\n0.25,3e2,4\n-7,0.125,6\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = [[1.5, -2, 1234.5], [0.25, 300, 4], [-7, 0.125, 6]]

VARIANTS = {
    **{
        name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "grouped": EUROPEAN.replace("1234", "1.234"),
    "quoted commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"\n',
    "excel hint": "sep=;\n" + EUROPEAN,
    "title": "Run 7, 2024\n\n" + CLEAN,
    "padded title": "Results;;\n;;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "row labels": "," + CLEAN.strip().replace("\n", "\nrow,"),
    "full-width": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "minus signs": CLEAN.replace("-", "\u2212"),
}


@pytest.fixture
def read(tmp_path):
    def read(text, known=None, **dialect):
        path = tmp_path / "table.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        table = Table(path, Dialect(**dialect), known)
        return [table.name(j) for j in table.columns], table.numbers(table.columns).tolist()

    return read


@pytest.mark.parametrize("known", [None, "y"])
@pytest.mark.parametrize("name", VARIANTS)
def test_as_people_save_it(read, name, known):
    assert read(VARIANTS[name], known) == (["y", "größe", "b"], VALUES)


def test_digits_survive(read, rng):
    values = rng.standard_normal((300, 2)).tolist()
    assert read("".join(f"{a!r},{b!r}\n" for a, b in values))[1] == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("3e2", ""), "row 3, column 'größe': the cell is empty"),
        ("Title\n\n" + CLEAN.replace("3e2", "n/a"), "row 5, column 'größe': 'n/a' is not a number"),
        (CLEAN.replace("-2", "two"), "row 2, column 'größe'"),
        (CLEAN.replace("3e2", "inf"), "row 3"),
        ("#DIV/0!,1\n2,3\n4,5\n", "row 1, column '1'"),
        ("NaN\n2\n4\n", "row 1, column '1'"),
        ("NA,1\n2,3\n4,5\n", "row 1, column '1'"),
        (CLEAN.replace(",4\n", "\n"), "row 3, column 'b'"),
        (CLEAN.replace(",4\n", ",4,5\n"), "row 3"),
        ("a;b\n1,234;5\n2,500;6\n", "--decimal"),
        ("a;b\n1.234;5\n2.500;6\n", "--decimal"),
        ("a;b\n1,5;2.5\n2;6\n", "decimal mark"),
        ("a,b\n1,5,2,5\n2,5,6,1\n", "decimal mark"),
        ("0,1,2\n0.5,1.5,2\n1.5,2.5,3\n", "--header-row"),
        ("a,b\n", "no numbers"),
        ("\n\n", "empty"),
        (b"PK\x03\x04" + bytes(range(256)), "not text"),
    ],
)
def test_the_cause_is_named(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_options_settle_what_is_ambiguous(read):
    assert read("a;b\n1,234;5\n", decimal=",")[1] == [[1.234, 5]]
    assert read("a;b\n1,234;5\n", decimal=".")[1] == [[1234, 5]]
    assert read("y\n1,5\n2,25\n", decimal=",")[1] == [[1.5], [2.25]]
    assert read("0,1\n0.5,1.5\n", header_row=1)[1] == [[0.5, 1.5]]
    assert read("вес,y\n1,2\n".encode("cp1251"), encoding="cp1251")[0] == ["вес", "y"]
    assert np.shape(read("y,400,410\n1,2,3\n")[1]) == (1, 3)
