from narxsearch.reading.names import resolve_name
from narxsearch.text import aligned, counted, label, ranges, shortened, whole_numbers


def test_counts_lists_and_tables():
    assert [counted(1, "row"), counted(1200, "row")] == ["1 row", "1,200 rows"]
    assert [shortened("abcdef", 6), shortened("abcdefg", 6)] == ["abcdef", "abcde…"]
    assert ranges([1, 2, 3, 4, 24, 25, 30.5]) == "1-4, 24, 25, 30.5"
    assert ranges([-2, -1, 0, 1, 7]) == "-2 to 1, 7"
    assert [whole_numbers(label(lags)) for lags in ((), (1, 12))] == [(), (1, 12)]
    assert aligned([["a", "1"], ["bcd", "22"]], right=[False, True]) == ["a     1", "bcd  22"]


def test_a_name_is_found_whatever_invisible_marks_it_holds():
    assert resolve_name("lo\u202ead\u200b", ["time", "Load"], "a.csv") == "Load"
