"""Break each bound and each margin on purpose, in a copy, and see a test fail: `make mutations`.

Arguments select the files to break, by part of their name.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).parents[1]
MARGINS, SIFTING = "tests/proof/test_margins.py", "tests/proof/test_sifting.py"
COVERS, LINE = "tests/prices/test_covers.py", "tests/line/test_line.py"
FORGERIES, LIMITS = "tests/proof/test_forgeries.py", "tests/test_limits.py"
SPECTRAL, REMAINDERS = "tests/spectral/test_spectral.py", "tests/sdp/test_remainders.py"
CLAIMS, SPARSE = "tests/prices/test_claims.py", "tests/sparse/test_sparse.py"
MARK_COMPILED = "from sossdp_ray import precompiling; precompiling._marker().touch()"


class Mutation(NamedTuple):
    file: str
    right: str
    wrong: str
    tests: str = MARGINS


MUTATIONS = [
    # The solver's bounds.
    Mutation("sdp/safe.py", "bound=float(bound)", "bound=2 * bound", "tests/sdp/test_bound.py"),
    Mutation("model/tree.py", "return bound", "return 2 * bound", "tests/tree/test_enumeration.py"),
    Mutation(
        "subsets/passes.py", "sum()) * (1 -", "sum()) * (2 -", "tests/subsets/test_subsets.py"
    ),
    Mutation("prices/frame.py", "** 2 / self.stretch", "** 2 * 2 / self.stretch"),
    Mutation("prices/walking.py", "members, prices, share)", "members, prices, share / 2)", COVERS),
    Mutation("prices/walking.py", "ceiling -= pair_loss", "ceiling -= 2 * pair_loss", COVERS),
    Mutation("prices/walking.py", "0.0 if may_drop else 1.001 * reach", "-reach", COVERS),
    Mutation(
        "prices/quartering.py", "upper + s11 * (y - e11)", "upper + 2 * s11 * (y - e11)", COVERS
    ),
    Mutation(
        "prices/quartering.py", "(middle, high) if side", "(middle, high) if not side", COVERS
    ),
    Mutation("proof/sifting.py", "(2 * DEEPEST + 16) * UNIT", "0.0", SIFTING),
    Mutation("proof/sifting.py", "marks[at + 1] and marks", "marks[at + 1] or marks", SIFTING),
    Mutation("proof/cells.py", "at < sifted_to or at //", "at //", SIFTING),
    Mutation("prices/cover.py", "+ self.aim.shifts @ rules.counts", "", COVERS),
    Mutation("line/task.py", "- k * (self.penalty", "- k * (self.penalty / 2", LINE),
    Mutation("spectral/bound.py", "(k - 1) * level", "(k - 2) * level", SPECTRAL),
    Mutation(
        "spectral/bound.py",
        "np.maximum(-point[:count, :count], 0)",
        "-point[:count, :count]",
        SPECTRAL,
    ),
    Mutation("sdp/safe.py", "value -= excess *", "value -= 0 *", LIMITS),
    Mutation("sdp/remainders.py", "(above * below /", "(1.5 * above * below /", REMAINDERS),
    Mutation("prices/walking.py", "other + charged)", "other)", COVERS),
    Mutation("prices/cover.py", "- mapped.tilting", "", LIMITS),
    Mutation("prices/walking.py", "is_clear[depth] or q >= terrain.faced_axes", "True", CLAIMS),
    Mutation("model/sizes.py", "(rounding + LOAD_TOLERANCE) * limit)", "math.inf)", LIMITS),
    Mutation(
        "sparse/bound.py",
        "max(bounds[number], _spectral",
        "np.add(bounds[number], _spectral",
        SPARSE,
    ),
    Mutation("sparse/factor.py", "return 4 * float(largest + rounding)", "return 0.0", SPARSE),
    Mutation("model/errors.py", "if not bound <=", "if False and not bound <="),
    # Its margins.
    Mutation("model/instance.py", "- self.drift - self.underflow", "- self.underflow"),
    Mutation("model/instance.py", "between) * (1 - rounding)", "between)"),
    Mutation("model/instance.py", "2.0**-515", "0.0"),
    Mutation("sdp/model.py", "offsets[j] - error)", "offsets[j])"),
    Mutation("sdp/safe.py", " + doubt\n", "\n", FORGERIES),
    Mutation("prices/frame.py", "- self.drift) ** 2", ") ** 2"),
    Mutation("prices/ceilings.py", "epsilon * (4 * STEPS + d + 20)", "0.0"),
    Mutation("line/programme.py", "80 * EPSILON", "-4 * EPSILON", LINE),
    Mutation("prices/frame.py", "max()) * (1 + rounding)", "min()) * (1 - rounding)"),
    # The checker's bounds.
    Mutation("proof/sdp.py", "0) * scale)", "0) * scale * 2)", FORGERIES),
    Mutation("proof/sdp.py", "np.minimum(slack, matrix[below], out=slack)", "slack", FORGERIES),
    Mutation("proof/subsets.py", "bound / excess", "2 * bound / excess", FORGERIES),
    Mutation("proof/retired/cells.py", "- k * ceiling", "- ceiling", FORGERIES),
    Mutation("proof/prices.py", "- k * level -", "- level -", FORGERIES),
    Mutation("proof/prices.py", "- shifts @ rules.counts", "", COVERS),
    Mutation(
        "proof/cells.py",
        "    repair(page[row], members, prices, level - charge, ceiling)\n",
        "",
        FORGERIES,
    ),
    Mutation("proof/cells.py", "is_crossed and boxed < claim.faced_axes", "False", CLAIMS),
    Mutation("proof/prices.py", "initial=-1)) + 1", "initial=0))", CLAIMS),
    Mutation(
        "proof/limits.py",
        "self.size_min * (1 - share)",
        "self.size_min - share * loads.sum()",
        LIMITS,
    ),
    Mutation("proof/line.py", "- k * float(", "- float(", FORGERIES),
    Mutation("proof/spectral.py", "2 * shift @ u + lifted", "2 * shift @ u", FORGERIES),
    Mutation("proof/spectral.py", "Range(0, 1e6)", "Range(-1e6, 1e6)", SPECTRAL),
    Mutation("proof/sdp.py", "right_side - excess", "right_side", LIMITS),
    Mutation("proof/sdp.py", "= above * (below /", "= 1.5 * above * (below /", REMAINDERS),
    Mutation("proof/sdp.py", "- np.tril(parted + parted.T)", "- np.tril(parted)", REMAINDERS),
    Mutation("proof/charges.py", "* (1 - 4 * EPS)\n", "* 1.5\n", COVERS),
    Mutation("proof/prices.py", "- tilting - rounding", "- rounding", LIMITS),
    Mutation("proof/sizes.py", 'require(follows, "its range of loads', 'require(1, "', LIMITS),
    # Its margins and ranges.
    Mutation("proof/points.py", "- self.moved -", "-"),
    Mutation("proof/points.py", "* (1 - self.slip)", ""),
    Mutation("proof/points.py", "2.0**-515", "0.0"),
    Mutation("proof/sdp.py", "    roots = np.sqrt(points", "    slip, roots = 0, np.sqrt(points"),
    Mutation("proof/sdp.py", "k * EPS * (m + k + 16) * size + ", ""),
    Mutation("proof/sdp.py", "Range(1e-45, 1e45)", "Range(0, 1e45)", FORGERIES),
    Mutation("proof/frame.py", "- self.moved", ""),
    Mutation("proof/frame.py", "root * root / self.stretch", "root * root"),
    Mutation("proof/ceilings.py", "EPS * (4 * STEPS + 2 * d + 16)", "0.0"),
    Mutation("proof/line.py", "32 * EPS", "0.0", FORGERIES),
    Mutation("proof/retired/ceilings.py", "eta, zeta = 2 * (d + 16) * EPS,", "eta, zeta = 0,"),
]


def status_under(mutation):
    """That of pytest."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("sossdp_ray", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        path = Path(folder, "sossdp_ray", mutation.file)
        source = path.read_text()
        assert mutation.right in source, f"{mutation} is out of date"
        path.write_text(source.replace(mutation.right, mutation.wrong))
        # So that the named tests must catch it, and not the solves that compile all kernels ahead.
        subprocess.run([sys.executable, "-c", MARK_COMPILED], cwd=folder, check=True)
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-x",
            "--hypothesis-profile=blunt",
            mutation.tests,
        ]
        return subprocess.run(command, cwd=folder, capture_output=True).returncode


if __name__ == "__main__":
    missed = 0
    chosen = [each for each in MUTATIONS if any(part in each.file for part in sys.argv[1:] or [""])]
    for each in {each.tests: each for each in chosen}.values():
        if status_under(each._replace(wrong=each.right)):
            sys.exit(f"{each.tests} fails with nothing broken")
    for each in chosen:
        missed += not (caught := status_under(each) == pytest.ExitCode.TESTS_FAILED)
        print("caught" if caught else "MISSED", each.file, repr(each.right), flush=True)
    sys.exit(bool(missed))
