"""`read_mps`, on files that these tests write."""

import gzip
import os
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import chex
import jax
import numpy as np
import pytest
from test_exact import assert_proven, prove

import jaxbl
from jaxbl._io import matrix, text

# The example of Moore and Bard (1990).
MPS = """NAME          pair
ROWS
 L  LEFT
 N  COST
 L  ROOF
 L  RIGHT
 G  FLOOR
COLUMNS
    M1        'MARKER'                 'INTORG'
    build     LEFT      -25            ROOF      1
    build     RIGHT     2              FLOOR     2
    build     COST      -1
    use       LEFT      20             ROOF      2
    use       RIGHT     -1             FLOOR     10
    use       COST      -10
    M2        'MARKER'                 'INTEND'
RHS
    B         LEFT      30             ROOF      10
    B         RIGHT     15             FLOOR     15
BOUNDS
 UP BND       build     10
 UP BND       use       5
ENDATA
"""
RANGED = MPS.replace("BOUNDS", "RANGES\n    R         RIGHT     13\nBOUNDS")
INDEXED = "N 1\nM 4\nLC 1\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1\nOS 1\n"
NAMED = (
    "@NUMVARS\n1\n@NUMCONSTRS\n4\n@VARSBEGIN\nuse 1\n@VARSEND\n@CONSTRSBEGIN\nLEFT\nROOF\nRIGHT\n"
    "FLOOR\n@CONSTRSEND\n@NAME\nN and M\n@MPS\nother.mps\n"
)


@pytest.fixture
def read(tmp_path):
    def written(mps=MPS, aux=INDEXED):
        for name, content in (("m.mps", mps), ("m.aux", aux)):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxbl.read_mps(tmp_path / "m.mps")

    return written


def described(problem, seed=0):
    """All that a problem says, by its bounds and its values at a random point."""
    random, levels, points = np.random.default_rng(seed), (problem.leader, problem.follower), []
    for level in levels:
        points.append(jax.tree.map(lambda box: random.normal(size=box.shape), level.variables))
    description = []
    for level in levels:
        objective, *rows = (
            np.sort(np.ravel(function(*points))).tolist() if function else []
            for function in (level.objective, level.inequalities, level.equalities)
        )
        boxes = {name: (b.low, b.high, b.integer) for name, b in level.variables.items()}
        description.append((boxes, (-1) ** level.maximize * objective[0], *rows))
    return description, [dict(point) for point in points]


def random_model(seed):
    random, size, height = np.random.default_rng(seed), 7, 6
    low = random.choice([0, -np.inf, -2, 1], size)
    limits = random.integers(-9, 9, height) / 2
    kinds = random.choice(list("LGER"), height)
    return SimpleNamespace(
        columns=[f"v{i}" for i in random.permutation(size)],
        rows=[f"r{i}" for i in random.permutation(height)],
        entries=random.integers(-9, 9, (height, size)) / 4 * (random.random((height, size)) < 0.6),
        cost=random.integers(1, 9, size) * 1.0,
        offset=float(random.integers(-3, 3)),
        low=low,
        high=random.choice([np.inf, 1, 7], size),
        whole=random.random(size) < 0.5,
        kinds=kinds,
        row_low=np.select([kinds == "L", kinds == "R"], [-np.inf, limits - 3], limits),
        row_high=np.where(kinds == "G", np.inf, limits),
        theirs=random.permutation(size)[: random.integers(1, size)],
        their_rows=random.permutation(height)[: random.integers(0, height + 1)],
        their_cost=random.integers(-9, 9, size) / 2,
        sense=int(random.choice([1, -1])),
    )


def mps_of(model, fixed):
    def line(kind, first, second, value=""):
        return (
            f" {kind:2} {first:8}  {second:8}  {value}"
            if fixed
            else f" {kind} {first} {second} {value}"
        )

    rows = list(zip(model.rows, model.kinds, model.row_low, model.row_high, strict=True))
    lines = [
        "NAME model",
        "ROWS",
        *(line(kind.replace("R", "L"), row, "") for row, kind, *_ in rows),
    ]
    lines += [line("N", "obj", ""), "COLUMNS"]
    bounds = ["BOUNDS"]
    for j, name in enumerate(model.columns):
        lines += ["    M         'MARKER'                 'INTORG'"] * int(model.whole[j])
        lines.append(line("", name, "obj", model.cost[j]))
        lines += [
            line("", name, model.rows[i], model.entries[i, j])
            for i in model.entries[:, j].nonzero()[0]
        ]
        lines += ["    M         'MARKER'                 'INTEND'"] * int(model.whole[j])
        for kind, free, bound in (("LO", "MI", model.low[j]), ("UP", "PL", model.high[j])):
            bounds.append(
                line(kind, "B", name, bound) if np.isfinite(bound) else line(free, "B", name)
            )
    lines += ["RHS", line("", "B", "obj", -model.offset)]
    lines += [line("", "B", row, low if kind == "G" else high) for row, kind, low, high in rows]
    lines += ["RANGES", *(line("", "B", row, 3) for row, kind, *_ in rows if kind == "R")]
    return "\n".join([*lines, *bounds, "ENDATA"])


def aux_of(model, dialect):
    columns, rows, costs = model.theirs, model.their_rows, model.their_cost[model.theirs]
    if dialect != "indices":
        columns, rows = np.take(model.columns, columns), np.take(model.rows, rows)
    pairs = [f"{name} {cost}" for name, cost in zip(columns, costs, strict=True)]
    lines = [f"N {len(columns)}", f"M {len(rows)}", f"OS {model.sense}"]
    if dialect in ("indices", "names"):
        lists = {"LC": columns, "LR": rows, "LO": costs}
        lines += [f"{key} {value}" for key, values in lists.items() for value in values]
    elif dialect == "open sections":
        lines += ["@VARSBEGIN", *pairs, "@CONSTSBEGIN", *rows]
    else:
        word = {"sections": "CONSTRS", "singular sections": "CONSTR"}[dialect]
        lines = ["@NUMVARS", len(columns), f"@NUM{word}", len(rows), "@VARSBEGIN", *pairs]
        lines += ["@VARSEND", f"@{word}BEGIN", *rows, f"@{word}END", "@NAME", "a model"]
        lines += ["@OBJSENSE MAX"] * (model.sense < 0)
    return "\n".join(map(str, lines))


def expected(model, values):
    z = np.array([values[name] for name in model.columns])
    in_follower, their_row = (
        np.isin(range(len(names)), chosen)
        for names, chosen in ((model.columns, model.theirs), (model.rows, model.their_rows))
    )
    objectives = model.cost @ z + model.offset, model.sense * model.their_cost @ (z * in_follower)
    activity, equal = model.entries @ z, model.row_low == model.row_high
    sides = np.stack([activity - model.row_high, model.row_low - activity])
    for theirs, objective in enumerate(objectives):
        columns = np.flatnonzero(in_follower == theirs)
        boxes = {model.columns[j]: (model.low[j], model.high[j], model.whole[j]) for j in columns}
        inequalities = sides[np.isfinite(sides) & ~equal & (their_row == theirs)]
        equalities = sides[0, equal & (their_row == theirs)]
        yield boxes, *map(pytest.approx, (objective, sorted(inequalities), sorted(equalities)))


DIALECTS = ["indices", "names", "sections", "singular sections", "open sections"]


@pytest.mark.parametrize("seed", range(6))
def test_random_model_reads_back_the_same_in_each_dialect(read, seed):
    model = random_model(seed)
    for dialect in DIALECTS:
        for fixed in (False, True):
            found, (x, y) = described(read(mps_of(model, fixed), aux_of(model, dialect)))
            assert found == list(expected(model, x | y)), (dialect, fixed)


@pytest.mark.parametrize("seed", range(3))
def test_random_interdiction_reads_as_the_whole_model(read, seed):
    inner = random_model(seed)
    inner.high = np.minimum(inner.high, 5)
    size, height, costs = len(inner.columns), len(inner.rows), np.arange(1.0, 8)
    whole = SimpleNamespace(
        columns=[f"x {name}" for name in inner.columns] + inner.columns,
        rows=range(1 + height + size),
        entries=np.block(
            [
                [costs, 0 * costs],
                [0 * inner.entries, inner.entries],
                [np.diag(inner.high), np.eye(size)],
            ]
        ),
        cost=np.r_[0 * costs, -inner.cost],
        offset=-inner.offset,
        low=np.r_[0 * costs, inner.low],
        high=np.r_[costs**0, inner.high],
        whole=np.r_[costs > 0, inner.whole],
        row_low=np.r_[-np.inf, inner.row_low, -np.inf * costs],
        row_high=np.r_[9.5, inner.row_high, inner.high],
        theirs=np.arange(size, 2 * size),
        their_rows=np.arange(1, 1 + height + size),
        their_cost=np.tile(inner.their_cost, 2),
        sense=inner.sense,
    )
    aux = aux_of(whole, "indices") + "".join(f"\nIC {cost}" for cost in costs) + "\nIB 9.5"
    ((boxes, *leader), follower), (x, y) = described(read(mps_of(inner, False), aux))
    found = [({f"x {name}": box for name, box in boxes.items()}, *leader), follower]
    assert found == list(expected(whole, {f"x {name}": v for name, v in x.items()} | y))


def lower_keywords(content):
    keywords = r"NAME|ROWS|COLUMNS|RHS|BOUNDS|ENDATA|'\w+'|@\w+|\b([LNGM]|UP|L[CRO]|OS)\b"
    return re.sub(keywords, lambda found: found[0].lower(), content)


SAVED_AS = {
    "byte-order mark": lambda content: content.encode("utf-8-sig"),
    "UTF-16": lambda content: content.encode("utf-16"),
    "CRLF": lambda content: content.replace("\n", "\r\n"),
    "CR": lambda content: content.replace("\n", "\r"),
    "tabs": lambda content: re.sub(" +", "\t", content),
    "blank lines": lambda content: "\n" + content.replace("\n", "  \n \n").rstrip(),
    "lower case": lower_keywords,
    "comment": lambda content: "* für N\n".encode("latin-1") + content.encode(),
    "gzip": lambda content: gzip.compress(content.encode()),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_way_of_saving_changes_nothing(read, name):
    plain = described(read())
    for aux in (INDEXED, NAMED):
        assert described(read(*map(SAVED_AS[name], (MPS, aux)))) == plain


def test_fixed_names_with_spaces_and_the_objectives_sense(read):
    assert list(read(MPS.replace("build", "b ild")).leader.variables) == ["b ild"]
    assert read(MPS.replace("ROWS", "objsense\n  max\nROWS")).leader.maximize
    binary = read(MPS[: MPS.index("BOUNDS")] + "ENDATA").follower.variables["use"]
    assert (binary.low, binary.high, binary.integer) == (0, 1, True)


SPELT = {
    "a set and a column called name": MPS.replace("    B   ", "    name").replace("build", "name "),
    "no names of sets": MPS.replace("    B   ", " " * 8).replace("BND", "   "),
    "a row with a space": MPS.replace("ROOF ", "RO OF")
    .replace("ROOF", "RO OF")
    .replace("build", "name "),
    "a comment": MPS.replace("COST      -1\n", "COST      -1 $ a remark\n"),
    "Fortran's exponent": MPS.replace("-25", "-2.5D1"),
    "no indentation": re.sub("(?m)^ +", "", MPS),
    "a named objective": MPS.replace("ROWS", "OBJNAME\n COST\nROWS\n N  OTHER"),
}


@pytest.mark.parametrize("name", SPELT)
def test_spelling_changes_nothing(tmp_path, name):
    models = []
    for content in (MPS, SPELT[name]):
        (tmp_path / "m.mps").write_text(content)
        model = matrix.read(tmp_path / "m.mps")
        models.append(model._replace(columns=0, rows=0, entries=model.entries.toarray()))
    np.testing.assert_equal(*models)


def test_senses_and_a_negative_upper_bound(read):
    for content in ("*SENSE:Maximize\n" + MPS, MPS.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS")):
        assert read(content).leader.maximize
    assert read(aux=INDEXED.replace("OS 1", "OS -1.000000")).follower.maximize
    box = read(MPS.replace("use       5", "use       -5")).follower.variables["use"]
    assert (box.low, box.high) == (-np.inf, -5)


def test_interdiction_by_name_blocks_the_follower(read):
    aux = (
        NAMED.replace("1\n@NUMC", "2\n@NUMC").replace("use 1", "use 1\nbuild 1")
        + "@VARSEND IC 1 IC 1 IB 1"
    )
    (leader, follower), _ = described(read(aux=aux))
    assert (len(leader[2]), len(follower[2])) == (1, 6)


@pytest.mark.parametrize("tool", ["pulp", "glpk-fixed", "glpk-free", "pyomo", "highs", "scip"])
def test_files_that_other_tools_wrote(tool):
    """Each wrote this model. Its rows are 2a + b - c <= 9, a - d >= -3 and b + c + e = 4."""
    model = matrix.read(Path(__file__).parent / "data" / f"written-{tool}.mps")
    order = [model.columns.index(name) for name in "abcde"]
    rows = np.column_stack([model.entries.toarray()[:, order], model.row_low, model.row_high])
    assert sorted(rows.tolist()) == [
        [0, 1, 1, 0, 1, 4, 4],
        [1, 0, 0, -1, 0, -3, np.inf],
        [2, 1, -1, 0, 0, -np.inf, 9],
    ]
    assert model.low[order].tolist() == [0, 0, -np.inf, -np.inf, 1.5]
    assert model.high[order].tolist() == [np.inf, 1, np.inf, -2, 7]
    assert model.whole[order].tolist() == [True, True, False, False, False]
    assert model.cost[order].tolist() == [3, -1, 0.25, 0, 1e-3]
    assert model.maximize == (not tool.startswith("glpk"))  # which writes no sense


def test_fuzzed_mps_gives_a_model_or_a_clear_error(tmp_path):
    """MPS_FUZZ=100000 runs it at length."""
    random, file = np.random.default_rng(0), tmp_path / "m.mps"
    sources = [MPS, *(mps_of(random_model(seed), seed % 2) for seed in range(4))]
    odd = [
        "",
        "1e999",
        "nan",
        "$",
        "\n",
        "٣",
        "OBJNAME",
        "OBJSENSE",
        "BV",
        *" ".join(sources).split(),
    ]
    refused = 0
    for _ in range(count := int(os.environ.get("MPS_FUZZ", 500))):
        words = re.split(r"(\s+)", sources[random.integers(len(sources))])
        for place in random.integers(len(words), size=random.integers(1, 4)):
            words[place] = odd[random.integers(len(odd))]
        file.write_text("".join(words), "utf-8")
        try:
            model = matrix.read(file)
        except ValueError as error:
            assert re.search(r"m\.mps(, line \d+: .{10,200}| does not end.*)$", str(error)), words
            refused += 1
        else:
            assert np.isfinite([*model.entries.data, *model.cost, model.offset]).all()
            assert (model.low <= model.high).all() and (model.row_low <= model.row_high).all()
    assert count / 2 < refused < count


DAMAGED_AUX = {
    "line 1: the count is 2, but the file lists 1 variables": INDEXED.replace("N 1", "N 2"),
    "line 4: the count is 4, but the file lists 3 rows": NAMED.replace("ROOF\n", ""),
    "line 1: the count is 1, but the file lists 2 coefficients": INDEXED + "LO 3",
    "line 3: column index 2 is out of range": INDEXED.replace("LC 1", "LC 2"),
    "line 7: row index -1 is out of range": INDEXED.replace("LR 3", "LR -1"),
    "line 7: row '2' is listed twice": INDEXED.replace("LR 3", "LR 2"),
    "line 6: unknown name.*no column 'usage'": NAMED.replace("use", "usage"),
    "line 9: unknown name.*no row 'COST'": NAMED.replace("LEFT", "COST"),
    "line 8: expected a finite number, not '1,5'": INDEXED.replace("LO 1", "LO 1,5"),
    "line 9: the sense must be": INDEXED.replace("OS 1", "OS 2"),
    "line 9: '0S' is no keyword": INDEXED.replace("OS 1", "0S -1"),
    "line 10: N was already given on line 1": INDEXED + "N 1",
    "line 10: 'LO' has no value": INDEXED + "LO",
    "line 10: the count of IC is 1.*2 columns": INDEXED + "IC 1\nIB 1",
    "line 11: the file ends with no budget": INDEXED + "IC 1\nIC 1",
    "line 1: the file ends with no count": "",
    "line 1: each level needs a variable": "N 0 M 0",
    "line 2: this is not text": b"N 1\n\xff\xfe",
}


@pytest.mark.parametrize("message", DAMAGED_AUX)
def test_damaged_aux_gives_the_file_the_line_and_the_cause(read, message):
    with pytest.raises(ValueError, match=f"m.aux, {message}"):
        read(aux=DAMAGED_AUX[message])


def test_unknown_word_beside_a_whole_follower_is_skipped_aloud(read):
    with pytest.warns(UserWarning, match="line 10: skipped unknown 'END'"):
        assert described(read(aux=INDEXED + "END")) == described(read())


DAMAGED_MPS = {
    "line 11.*RIGHTS.* not defined": MPS.replace("build     RIGHT ", "build     RIGHTS"),
    "line 10.*-2,5": MPS.replace("-25", "-2,5"),
    "line 22.*usage.* not in COLUMNS": MPS.replace("BND       use", "BND       usage"),
    "line 22.*use.* leave no value": MPS.replace("UP BND       use       5", "FX BND  use  0.5"),
    "line 12: expected rows, each with a number": MPS.replace("COST      -1", "COST"),
    "line 7: expected N, L, G or E.*GE": MPS.replace(" G  FLOOR", " GE FLOOR"),
    "line 19: 'C' begins a second set under RHS": MPS.replace("B         RIGHT", "C         RIGHT"),
    "line 7.*no section 'LAZYCONS'": MPS.replace(" G  FLOOR", "LAZYCONS\n G  FLOOR"),
    "line 20.*no QSECTION": MPS.replace("BOUNDS", "QSECTION COST\n use use 2\nBOUNDS"),
    "line 24.*no QUADOBJ": MPS + "QUADOBJ\n use use 2\nENDATA",
    "line 12.*one finite number for each row": MPS.replace("COST      -1", "LEFT      -1"),
    "line 23: this contradicts": MPS.replace("ENDATA", " UP BND use 6\nENDATA"),
    "line 2: OBJNAME must name a row of type N": MPS.replace("ROWS", "OBJNAME LEFT\nROWS"),
    "line 3: this OBJSENSE contradicts": "*SENSE:Maximize\n"
    + MPS.replace("ROWS", "OBJSENSE MIN\nROWS"),
    "semi-continuous": MPS.replace("UP BND       use", "SC BND       use"),
    "line 23.*no QUADOBJ": MPS.replace("ENDATA", "QUADOBJ\n    use  use  2\nENDATA"),
    "same name": MPS.replace(" G  FLOOR", " G  FLOOR\n G  FLOOR"),
    "does not end with ENDATA": MPS[:200],
    "line 1: expected ROWS": "minimize x",
    "damaged gzip": gzip.compress(MPS.encode())[:-30],
}


@pytest.mark.parametrize("message", DAMAGED_MPS)
def test_damaged_mps(read, message):
    with pytest.raises(ValueError, match=f"m.mps.*{message}"):
        read(DAMAGED_MPS[message])


def test_fuzzed_aux_gives_only_clear_errors(read):
    """AUX_FUZZ=100000 runs it at length."""
    random, model = np.random.default_rng(0), random_model(1)
    model.high = np.minimum(model.high, 5)
    mps, sources = mps_of(model, False), [aux_of(model, dialect) for dialect in DIALECTS]
    sources.append(sources[0] + "\nIC 1" * 7 + "\nIB 2")
    odd = [
        "",
        "-1",
        "99",
        "1e999",
        "nan",
        "9" * 5000,
        "٣",
        "@",
        "\0",
        "IB",
        *" ".join(sources).split(),
    ]
    refused = 0
    for _ in range(count := int(os.environ.get("AUX_FUZZ", 300))):
        words = re.split(r"(\s)", sources[random.integers(len(sources))])
        for place in random.integers(len(words), size=random.integers(1, 4)):
            words[place] = odd[random.integers(len(odd))]
        content = bytearray("".join(words).encode())
        if random.random() < 0.3:
            content[random.integers(len(content))] = random.integers(256)
        try:
            with warnings.catch_warnings(action="ignore"):
                read(mps, bytes(content[: random.integers(4 * len(content))]))
        except ValueError as error:
            assert re.search(r"m\.aux, line \d+: .{10,200}$", str(error), re.S), content
            refused += 1
    assert refused > count / 2


def test_size_limit_and_gzip_bomb(read, monkeypatch):
    with pytest.raises(ValueError, match=r"m\.mps is too large.*128 MiB"):
        read(gzip.compress(bytes(2**20)) * 10**4)
    monkeypatch.setattr(text, "LIMIT", len(MPS))
    with pytest.raises(ValueError, match=r"m\.aux is too large"):
        read(aux=INDEXED + " " * len(MPS))


def test_sparse_rows_stay_sparse(read):
    size = 20_000
    rows = [f" L r{i}" for i in range(size)]
    entries = [f" c{i} r{i} 1 r{(i + 1) % size} 2" for i in range(size)]
    lines = ["NAME", "ROWS", " N cost", *rows, "COLUMNS", *entries, "RHS", "ENDATA"]
    problem = read("\n".join(lines), "N 1 M 0 LC 0 LO 1")
    levels = (problem.leader, problem.follower)
    point = jax.tree.map(lambda box: np.ones(box.shape), [level.variables for level in levels])
    traced = jax.make_jaxpr(problem.leader.inequalities)(*point)
    assert sum(np.size(constant) for constant in traced.consts) < 10 * size
    assert (problem.leader.inequalities(*point) == 3).all()


def test_paths(tmp_path):
    (mps := tmp_path / "a.b.MPS.gz").write_bytes(gzip.compress(MPS.encode()))
    with pytest.raises(FileNotFoundError, match=r"no a\.b\.aux or a\.b\.txt beside"):
        jaxbl.read_mps(mps)
    with pytest.raises(FileNotFoundError, match="given as aux"):
        jaxbl.read_mps(mps, tmp_path)
    with pytest.raises(TypeError, match="mps must be the path"):
        jaxbl.read_mps(3)
    (tmp_path / "a.b.txt").write_text(NAMED)
    assert list(jaxbl.read_mps(str(mps)).follower.variables) == ["use"]


def test_names_serve_in_solutions_guesses_and_files(read, tmp_path):
    solution = prove(problem := read(), guess={"build": 8})
    assert_proven(solution, -22)
    assert (dict(solution.x), dict(solution.y)) == ({"build": 2}, {"use": 2})
    assert jaxbl.respond(problem, {"build": 8}).y["use"] == 1
    with pytest.raises(ValueError, match=r"x must have one entry for each.*'build', 'built'"):
        jaxbl.respond(problem, {"built": 8})
    jaxbl.save(tmp_path / "best", solution)
    for known in (None, problem):
        chex.assert_trees_all_equal(jaxbl.load(tmp_path / "best", problem=known), solution)


@pytest.mark.slow
def test_a_report_has_the_files_names(read):
    problem = read(RANGED)
    found = jaxbl.report(problem, jaxbl.solve(problem, method=jaxbl.Exact()))
    assert {own["name"]: own["value"] for own in found.variables} == {"build": 2, "use": 2}
    rows = {"LEFT": -40, "ROOF": -4, "RIGHT": -13, "RIGHT (low)": 0, "FLOOR": -9}
    assert {own["name"]: own["value"] for own in found.rows} == rows
