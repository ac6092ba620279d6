"""ROOT and Parquet files as tables, against uproot's own reading; damaged files; lists of files."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import trackfit
from trackfit import InputError
from trackfit.files.paths import expand_inputs
from trackfit.files.tables import baskets, open_table, parquet
from trackfit.kernels.baskets import unpack_lists

DATA = Path(__file__).parent / "data"
VECTORS = DATA / "vectors.root"
COUNT = 300


def same(a, b):
    return ak.array_equal(a, b, equal_nan=True, same_content_types=False, check_regular=False)


def write_tree(path, columns, step=COUNT, **options):
    with uproot.recreate(path, **options) as file:
        tree = file.mktree("t", {name: ak.type(column).content for name, column in columns.items()})
        for start in range(0, len(next(iter(columns.values()))), step):
            tree.extend({name: column[start : start + step] for name, column in columns.items()})


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("tables"), np.random.default_rng(1)
    counts = rng.integers(0, 5, COUNT)
    columns = {
        kind: ak.unflatten(rng.integers(0, 99, counts.sum()).astype(kind), counts) for kind in ("f4", "f8", "i2", "u1")
    }
    columns |= {
        "flat": ak.Array(np.arange(COUNT)),
        "flag": ak.Array(counts > 2),
        "fixed": ak.Array(rng.random((COUNT, 3))),
    }
    for name in "ZLIB", "ZSTD", "LZ4", "LZMA":
        write_tree(folder / f"{name}.root", columns, 130, compression=getattr(uproot, name)(1))
    write_tree(folder / "plain.root", columns, 130, compression=None)
    with uproot.recreate(folder / "ntuple.root") as file:
        file.mkrntuple("t", ak.Array(columns)[:130]).extend(ak.Array(columns)[130:])
    ak.to_parquet(ak.Array(columns), folder / "t.parquet", row_group_size=130)
    tables = [open_table(path) for path in sorted(folder.iterdir())]
    yield columns, tables
    for table in tables:
        table.close()


@given(st.integers(0, COUNT), st.integers(0, COUNT))
def test_any_range_of_any_container(stored, start, stop):
    columns, tables = stored
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parquet, "_BATCH", 50)
        for table in tables:
            for name, array in table.read(columns, start, stop).items():
                assert array.tolist() == columns[name][start:stop].tolist(), (table.where, name)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=30), st.sampled_from([0, 10]), st.sampled_from([2, 4, 8]))
def test_lists_leave_a_basket_whole_and_touch_nothing_beyond(counts, header, size):
    lists = np.split(np.arange(1, sum(counts) + 1), np.cumsum(counts)[:-1])
    entries = [b"\xff" * header + each.astype(f">i{size}").tobytes() for each in lists]
    table = (77 + np.cumsum([0, *map(len, entries[:-1])])).astype(">i4")
    data, table = (np.frombuffer(each, np.uint8) for each in (b"".join(entries), table.tobytes()))
    offsets, room = np.zeros(len(counts) + 1, np.int64), np.full(sum(counts) + 40, -1, f"i{size}")
    assert unpack_lists(data, table, header, size, offsets, 0, room[: sum(counts)].view(np.uint8))
    assert np.diff(offsets).tolist() == counts
    assert room.tolist() == [*range(1, sum(counts) + 1), *[-1] * 40]


def test_threads_share_a_table(stored):
    columns, tables = stored
    for table in tables:
        with ThreadPoolExecutor(4) as pool:
            parts = list(pool.map(lambda span, table=table: table.lists("f4", *span)[1], table.ranges(17)))
        assert np.concatenate(parts).tolist() == ak.flatten(columns["f4"]).tolist()


def test_ranges_end_where_baskets_do(stored):
    assert all(table.ranges(200, ["f4"]) == [(0, 130), (130, 300)] for table in stored[1])


@pytest.mark.parametrize("span", [(0, 100), (13, 57), (0, 1), (99, 100), (40, 40)])
def test_vectors_written_by_root(span):
    with open_table(VECTORS) as table, uproot.open(VECTORS) as file:
        assert file["trackstates/l_x_hit"].num_baskets > 1
        for name, array in table.read(table.columns, *span).items():
            assert same(array, file["trackstates"][name].array()[slice(*span)]), name


def test_a_basket_of_several_blocks_is_read_in_parts(tmp_path, monkeypatch):
    values = ak.unflatten(np.arange(4_500_000, dtype=np.int32) // 1000, np.full(450_000, 10))
    write_tree(tmp_path / "big.root", {"v": values}, len(values))
    monkeypatch.setattr(baskets, "_WHOLE", 1000)
    with open_table(tmp_path / "big.root") as table:
        for start in 0, 419_400, 449_900:  # the first block ends in entry 419,430
            assert same(table.read(["v"], start, start + 100)["v"], values[start : start + 100])


@pytest.mark.parametrize("kept", [0, 3, 50, 400, 0.5, 0.99])
def test_a_truncated_file_is_named(tmp_path, kept):
    whole = VECTORS.read_bytes()
    (path := tmp_path / "cut.root").write_bytes(whole[: int(kept * len(whole)) if 0 < kept < 1 else kept])
    with pytest.raises(InputError, match="cut.root: .*(truncated|empty|not a ROOT file)") as error:
        trackfit.read(path)
    assert "\n" not in str(error.value)


@given(st.data())
def test_damage_to_a_basket_is_an_input_error_or_harmless(stored, tmp_path_factory, data):
    columns, tables = stored
    for table in (table for table in tables if table.path.endswith(("ZLIB.root", "plain.root"))):
        with uproot.open(table.path) as file:
            key = file["t/f4"].basket_key(1)
        damaged = bytearray(Path(table.path).read_bytes())
        damaged[key.fSeekKey + data.draw(st.integers(0, key.fNbytes - 1))] ^= data.draw(st.integers(1, 255))
        (path := tmp_path_factory.mktemp("damaged") / "bad.root").write_bytes(damaged)
        try:
            with open_table(path) as bad:
                offsets, items = bad.lists("f4")
        except InputError as error:
            assert "bad.root" in str(error)
        else:  # only compressed data have a checksum
            assert (np.diff(offsets) >= 0).all() and offsets[-1] == len(items)
            assert "plain" in table.path or items.tolist() == ak.flatten(columns["f4"]).tolist()


def test_missing_things_are_named(tmp_path):
    with uproot.recreate(two := tmp_path / "two.root") as file:
        for name in "a", "b":
            file.mktree(name, {"x": "f4"})
    for path, message in [
        (tmp_path / "none.root", "none.root: no such file"),
        (tmp_path, "is a folder"),
        (two, "holds the trees a, b"),
        (f"{two}:c", "no tree 'c'; it has a, b"),
        (f"{two}:a", "trackfit inspect"),
        (tmp_path / "*.csv", "no file matches"),
    ]:
        with pytest.raises(InputError, match=message):
            trackfit.read(path)


def test_globs_and_lists(tmp_path):
    files = [str(shutil.copy(VECTORS, tmp_path / name)) for name in ("a.root", "b.root", "c[1].root")]
    (tmp_path / "list.txt").write_text(f"# runs\r\n\r\nb.root\r\n{files[2]}\r\n", encoding="utf-16")
    assert expand_inputs(tmp_path / "*.root") == files
    assert expand_inputs([files[0], f"@{tmp_path / 'list.txt'}"]) == files
    assert same(trackfit.read(files[:2])[100:], trackfit.read(VECTORS))
    with pytest.raises(InputError, match="a.root: given twice"):
        expand_inputs([files[0], tmp_path / "*.root"])
