"""Damaged files for each reader that the project wrote. Any input must be read, or refused.

``python tests/fuzzing.py [--seconds N] [READER...]`` tries them for long, and holds each to ten
seconds and two gigabytes. ``test_fuzzing.py`` is its quick, seeded part.
"""

import argparse
import io
import json
import logging
import re
import shutil
import tempfile
import time
import traceback
import warnings
import zipfile
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from anisobench.bench.published.bundle import Bundle
from anisobench.bench.published.joined import runs_of
from anisobench.bench.reporting.cases import cases
from anisobench.bench.reporting.ranking import standings
from anisobench.bench.reporting.tables import rankings, summaries
from anisobench.problems import InputError, read_experiment, read_measurements

ROOT = Path(__file__).parent.parent
MOST_SECONDS = 10
MOST_BYTES = 2 * 10**9
WORDS = [
    *("", "0", "-1", "1", "2", "3", "11", "0.5", "1e308", "-1e308", "1e-320", "nan", "inf", "1e9"),
    *("2000000000", "99999999999999999999", "9" * 5000, "1,5", "******", "9999999*1", "x", "#"),
    *(
        '"',
        "=",
        "[",
        "]",
        "[4-2000000000]",
        "(",
        "\n",
        "\r",
        "\t",
        "\0",
        "\x1b[2J",
        "\u00b2",
        "null",
    ),
    *(
        "true",
        "[]",
        "{}",
        "[0, 0]",
        '"unknown"',
        '"9^9^9"',
        '"x/0"',
        "NaN",
        "-Infinity",
        " " * 9000,
    ),
]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["word"] * 6 + ["all", "insert", "drop", "repeat", "swap", "byte", "cut"]),
        st.integers(0, 2**16),
        st.sampled_from(WORDS),
    ),
    min_size=1,
    max_size=4,
)


def edited(content, edits):
    for kind, draw, word in edits:
        rng = np.random.default_rng(draw)
        lines = content.splitlines(keepends=True) or [b""]
        line, other = rng.integers(len(lines), size=2)
        place = rng.integers(len(content) + 1)
        tokens = list(re.finditer(rb'"[^"\n]*"|[\w.+-]+', content))
        if kind in ("word", "all") and tokens:
            token = tokens[rng.integers(len(tokens))]
            once = content[: token.start()] + word.encode() + content[token.end() :]
            content = once if kind == "word" else content.replace(token[0], word.encode(), 200)
        elif kind in ("insert", "byte"):
            added = word.encode() if kind == "insert" else rng.bytes(1)
            content = content[:place] + added + content[place + (kind == "byte") :]
        elif kind == "cut":
            content = content[:place]
        else:
            lines[line], lines[other] = {
                "drop": (b"", b"" if line == other else lines[other]),
                "repeat": (lines[line], lines[other] * int(rng.choice([2, 3, 300]))),
                "swap": (lines[other], lines[line]),
            }.get(kind, (lines[line], lines[other]))
            content = b"".join(lines)
        content = content[: 10**6]
    return content


BOX = """[domain]
lower = [0, 0]
upper = [4, 3]
[[condition]]
on = "all"
potential = "x"
[readings]
file = "input"
"""
GROUND = '[domain]\nsection = "profile"\nground = true\n[readings]\nfile = "input"\n'
ON_MESH = BOX.replace("lower = [0, 0]\nupper = [4, 3]", 'mesh = "input.msh"').replace(
    '"input"', '"table.csv"'
)
TABLE = "x,y,u_1,u_2\n0.2,0.1,1.5,2\n0.6,0.3,2.5,3\n0.9,0.7,3.5,4\n"
EXPERIMENT = """structure = "scaled"
uniform = true
[shape]
a11 = 2
a22 = "1 + x"
[domain]
lower = [0, 0]
upper = [4, 3]
thickness = 0.5
cutouts = [{ centre = [3, 2], radius = 0.3 }]
[leakage]
transfer = 0.1
ambient = 20
[readings]
file = "table.csv"
deviation = 0.1
missing = [-9]
[[condition]]
on = { lower = [0, 1], upper = [0, 2] }
transfer = "unknown"
ambient = 20
[[zone]]
where = { polygon = [[1, 1], [2, 1], [2, 2]] }
conductivity = 3
[[known]]
at = [1, 2]
conductivity = 2
[[excitation]]
wells = [{ at = [2, 2.5], rate = 1, radius = 0.1 }]
[[excitation]]
f = "sin(x)"
conditions = [{ on = { centre = [4, 1], radius = 0.2 }, current = 1 }]
"""
GMSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
1
1 1 "wall"
$EndPhysicalNames
$Entities
0 1 1 0
1 0 0 0 1 0 0 1 1 0
1 0 0 0 1 1 0 0 0
$EndEntities
$Nodes
1 4 1 4
2 1 0 4
1
2
3
4
0 0 0
1 0 0
1 1 0
0 1 0
$EndNodes
$Elements
2 3 1 3
1 1 1 1
1 1 2
2 1 2 2
2 1 2 3
3 1 3 4
$EndElements
"""
PICTURE = "20.1,20.5,21.2,21.4\n20.3,20.4,21.0,21.7\n20.0,20.6,21.1,21.5\n"


@cache
def scan():
    image = nibabel.Nifti1Image(
        np.arange(1, 13, dtype="i2").reshape(4, 3, 1), np.diag([1e3] * 3 + [1])
    )
    image.set_qform(image.affine, 1)
    return image.to_bytes()


@cache
def saved():
    """The index and the pictures of the first shipped runs."""
    with zipfile.ZipFile(ROOT / "bench/published/v2-quick.zip") as archive:
        index = json.loads(archive.read("results.json"))
        picture = next(name for name in archive.namelist() if name.startswith("fields/"))
        records = Bundle(ROOT / "bench/published/v2-quick.zip").records()[0]
        first = next(n for n, r in enumerate(records) if r.identity.key in picture)
        kept = [r | {"history": r["history"][:2]} for r in index["records"][first : first + 3]]
        return (
            json.dumps(index | {"records": kept}, indent=0).encode(),
            picture,
            archive.read(picture),
        )


def packed(index, picture):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("results.json", index)
        archive.writestr(saved()[1], picture)
    return content.getvalue()


def through(keys, name="input"):
    def read(folder, content):
        (folder / "table.csv").write_text(TABLE)
        (folder / "keys.toml").write_text(keys)
        (folder / name).write_bytes(content)
        read_experiment(folder / "keys.toml")

    return read


def as_table(folder, content):
    (folder / "input").write_bytes(content)
    read_measurements(folder / "input")


def as_saved(folder, content):
    (folder / "input.zip").write_bytes(content)
    runs = runs_of([folder / "input.zip"])
    grouped = cases([run.record for run in runs])
    tables = (
        rankings.ranking(standings(grouped)),
        summaries.errors(grouped),
        summaries.timings(grouped),
    )
    assert "\x1b" not in "".join(table.plain() for table in tables if table.rows)
    for run in runs:
        run.fields_of(run.stored)


def measurement_table():
    rows = [f"{x},{y},,,1,0,0," for x in (0.2, 0.4, 0.6, 0.8) for y in (0.2, 0.4, 0.6, 0.8)]
    for t in (0.1, 0.3, 0.5, 0.7, 0.9):
        rows += [
            f"0,{t},-1,0,1,0,0,-1",
            f"1,{t},1,0,1,0,0,1",
            f"{t},0,0,-1,1,0,0,0",
            f"{t},1,0,1,1,0,0,0",
        ]
    return "x,y,nx,ny,dudx_1,dudy_1,f_1,g_1\n" + "\n".join(rows)


def targets():
    """By reader: pairs of a sound file, and the function that reads it from a folder."""
    named = through(BOX + 'u = "T"\n')
    ground = through(GROUND)
    index, _, picture = saved()
    return {
        "delimited": [
            ("x,y,T\n1,1,20.5\n2,1,21.5\n3,2,\n", named),
            ("% Model\n% x   y   T (K)\n1 1 20.5\n2 1 21.5\n", named),
            ('"T";"vtkValidPointMask";"Points:0";"Points:1"\n20,5;1;1;1\n21,5;0;2;1\n', named),
            (measurement_table(), as_table),
        ],
        "picture": [
            (PICTURE, through(BOX + "pixel = 1\n")),
            (
                "File:,a\n\nFrame 1"
                + "".join(f",{line}\n" for line in PICTURE.split())
                + "\nFrame 2"
                + "".join(f",{line}\n" for line in PICTURE.split()),
                through(BOX + "pixel = 1\npicture = 2\n"),
            ),
        ],
        "tecplot": [
            (
                'VARIABLES = "X", "Y", "T"\nZONE I=2, J=1, F=POINT\nAUXDATA a="1"\n'
                "1 1 20\n2 1 21\n",
                named,
            ),
            (
                'VARIABLES = "X" "Y" "k" "T" "p"\nZONE N=3, E=1, ZONETYPE=FETRIANGLE\n'
                "DATAPACKING=BLOCK, VARLOCATION=([3]=CELLCENTERED), PASSIVEVARLIST=[5]\n"
                "0 1 0\n2*0 1\n7\n20 21 22\n1 2 3\nZONE I=3, F=BLOCK, VARSHARELIST=([1-2]=1)\n"
                "3*1\n4 5 6\n3*0\n",
                named,
            ),
        ],
        "unified": [
            (
                "5\n# x z\n0 0\n1 0\n2 0.1\n3 0\n4 0\n"
                "2\n# a b m n rhoa err\n1 4 2 3 10 0.1\n2 0 4 5 9 0.1\n",
                ground,
            ),
            (
                "4\n# x y\n0 -1\n0 -2\n3 -1\n3 -2\n1\n# a b m n u/mV i/mA valid\n1 2 3 4 5 2 1\n",
                ground,
            ),
        ],
        "res2dinv": [
            (
                "Line\n2.0\n3\n2\n1\n0\n3 2 1 39.6\n4 2 2 42.5\n1\n3\n0 1\n4 2\n9 1\n1\n0\n0\n",
                ground,
            ),
            (
                "Line\n1\n11\n0\nType of measurement\n1\n2\n2\n1\nChargeability\nmV/V\n0.1,1\n"
                "Error estimate for data present\nType of error\n0\n4 0 0 3 0 1 0 2 0 1.5 0.1 3 1\n"
                "3 0 0 2 0 3 0 0.5 0.1 3 1\nTopography in separate list\n2\n2\n0,5\n3,6\n1\n0\n",
                ground,
            ),
        ],
        "syscal": [
            (
                ",El-array,Spa.1,Spa.2,Spa.3,Spa.4,Rho ,Vp  ,In  \n"
                ",Mixed,0.00,2.00,4.00,6.00,39.66,-105.2,100.0\n"
                ",Mixed,0.00,9999999,6.00,8.00,42.53,28.2,100.0\n",
                ground,
            ),
            (
                "xA (m);xB (m);xM (m);xN (m);zA (m);VMN (mV);IAB (mA)\n0;3;1;2;0,1;12,5;100\n",
                ground,
            ),
        ],
        "gmsh": [(GMSH, through(ON_MESH, "input.msh"))],
        "experiment": [(EXPERIMENT, through("", "keys.toml"))],
        "nifti": [
            (scan(), through(BOX.replace('"input"', '"input.nii"') + 'quantity = "u"', "input.nii"))
        ],
        "saved": [
            (index, lambda folder, content: as_saved(folder, packed(content, picture))),
            (index, lambda folder, content: as_saved(folder, packed(content, picture))),
            (picture, lambda folder, content: as_saved(folder, packed(index, content))),
            (packed(index, picture), as_saved),
        ],
    }


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def fuzz(pairs, attempt, examples, is_seeded):
    """Call ``attempt(read, content)`` on so many damaged files."""

    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        derandomize=is_seeded,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.sampled_from(range(len(pairs))), EDITS)
    def each(number, edits):
        content, read = pairs[number]
        attempt(read, edited(as_bytes(content), edits))

    each()


def is_read(read, folder, content):
    """False if it is refused, for which the command line exits with the status 2."""
    try:
        with warnings.catch_warnings(action="ignore"):
            read(folder, content)
    except InputError:
        return False
    return True


class TooSlow(BaseException):
    pass


def fuzz_for_long(name, seconds):
    """Returns the number of distinct faults. A folder is kept for each."""
    import resource
    import signal

    def too_slow(*_):
        raise TooSlow

    def attempt(read, content):
        fault = None
        signal.alarm(MOST_SECONDS)
        try:
            counts[is_read(read, folder, content)] += 1
        except (Exception, TooSlow) as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [f for f in frames if "site-packages" not in f.filename and f.name != "too_slow"]
            fault = f"{error!r:.80} at {ours[-1].filename}:{ours[-1].lineno}"
        signal.alarm(0)
        if resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 > MOST_BYTES:
            fault = fault or "over two gigabytes at some time"
        if fault and fault.rpartition(" at ")[2] not in faults:
            faults.add(fault.rpartition(" at ")[2])
            kept = shutil.copytree(
                folder, tempfile.mkdtemp(prefix=f"fuzz-{name}-"), dirs_exist_ok=True
            )
            print(f"{name}: {fault}, in {kept}", flush=True)

    counts = [0, 0]
    faults = set()
    signal.signal(signal.SIGALRM, too_slow)
    resource.setrlimit(resource.RLIMIT_DATA, (2 * MOST_BYTES, resource.RLIM_INFINITY))
    end = time.process_time() + seconds
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        while time.process_time() < end:
            fuzz(targets()[name], attempt, 300, is_seeded=False)
    print(f"{name}: {counts[1]} read, {counts[0]} refused, {len(faults)} fault(s)", flush=True)
    return len(faults)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="*", help=", ".join(targets()))
    parser.add_argument("--seconds", type=float, default=600, help="of CPU time, for each reader")
    arguments = parser.parse_args()
    logging.disable(logging.CRITICAL)
    found = [fuzz_for_long(name, arguments.seconds) for name in arguments.readers or targets()]
    raise SystemExit(any(found))
