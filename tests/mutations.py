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
MARGINS, SIFTING = "tests/certificate/test_margins.py", "tests/certificate/test_sifting.py"
COVERS, LINE = "tests/bounds/prices/test_covers.py", "tests/bounds/line/test_line.py"
FORGERIES, LIMITS = "tests/certificate/test_forgeries.py", "tests/test_limits.py"
SPECTRAL, REMAINDERS = (
    "tests/bounds/spectral/test_spectral.py",
    "tests/bounds/sdp/test_remainders.py",
)
CLAIMS, SPARSE = "tests/bounds/prices/test_claims.py", "tests/sparse/test_sparse.py"
QUARTERING = "tests/bounds/prices/test_quartering.py"
MARK_COMPILED = """
from sossdp_ray.system.kernel_sets import KernelSet, marker_folder, marker_name
for each in KernelSet:
    (marker_folder() / marker_name(each)).touch()
"""


class Mutation(NamedTuple):
    file: str
    right: str
    wrong: str
    tests: str = MARGINS


LABELLINGS = "tests/constraints/test_against_enumeration.py"
GENERAL_CHECKER = "tests/constraints/test_checker.py"
PAIRS = "tests/objectives/test_against_enumeration.py"
PAIR_CHECKER = "tests/objectives/test_checker.py"
LATTICE = "tests/bounds/lattice/test_lattice.py"
STREAMING = "tests/streaming/test_streaming.py"
KNAPSACKS = "tests/constraints/test_knapsack_cuts.py"
MEDOIDS = "tests/objectives/test_medoids.py"
MEDOID_STEPS = "tests/objectives/test_medoid_steps.py"

MUTATIONS = [
    # k-medoids.
    Mutation("bounds/medoids/bound.py", "earned += savings[", "earned += 0 * savings[", MEDOIDS),
    Mutation(
        "bounds/medoids/bound.py", "np.maximum(last - free, 0)", "9 * np.abs(last - free)", MEDOIDS
    ),
    Mutation("bounds/medoids/lists.py", "prices *= 1 + 4 *", "prices *= 1 + 0 *", MEDOID_STEPS),
    Mutation("certificate/medoids.py", " + savings[: self.outliers].sum()", "", MEDOIDS),
    Mutation(
        "certificate/medoids.py", "with_each[is_closed].min(initial=math.inf)", "least", MEDOIDS
    ),
    Mutation("certificate/medoids.py", "self.data[:, medoids].T", "self.data[medoids]", MEDOIDS),
    Mutation("certificate/medoids.py", "margin = 4 * EPS", "margin = 0 * EPS", MEDOIDS),
    # The lattice and the shards.
    Mutation("bounds/lattice/corners.py", ") - self.spread)", "))", LATTICE),
    Mutation("certificate/lattice.py", "(1 - slip) - spread", "(1 - slip)", LATTICE),
    Mutation("certificate/lattice.py", "covered >= 1 - WEIGHT_TOLERANCE", "True", LATTICE),
    Mutation("streaming/moments.py", "len(values) - k + 1]", "len(values) - k + 2]", STREAMING),
    Mutation(
        "certificate/streamed.py", "rest = ~is_witnessed[shards]", "rest = shards >= 0", STREAMING
    ),
    Mutation("certificate/checking.py", "is_plain and proved.k == k", "is_plain", STREAMING),
    Mutation("certificate/checking.py", "is_plain = is_free and ", "is_plain = ", STREAMING),
    # Kernels and graphs.
    Mutation("problem/objectives/kernels.py", "added=abs(self.lowest)", "added=0.0", PAIRS),
    Mutation("problem/objectives/cuts.py", "matrix *= -2 /", "matrix *= -2.01 /", PAIRS),
    Mutation("problem/objectives/heavy_edges.py", "MARGIN = 1.01", "MARGIN = 0.1", PAIRS),
    Mutation("problem/objectives/kernel_formulas.py", "64 * EPSILON", "0", PAIR_CHECKER),
    Mutation("certificate/pair_costs.py", "EPS * terms", "0 * terms", PAIR_CHECKER),
    Mutation(
        "certificate/pair_costs.py", "return 2 * laplacian", "return 20 * laplacian", PAIR_CHECKER
    ),
    Mutation(
        "certificate/pair_costs.py", '("precomputed", "sigmoid")', '("precomputed",)', PAIR_CHECKER
    ),
    Mutation("certificate/pair_problem.py", "(costs.added + 2", "(2", PAIRS),
    Mutation("certificate/pair_problem.py", "k == 1 or is_by_chain", "True", PAIR_CHECKER),
    Mutation("certificate/pair_problem.py", "float(4 * least", "float(400 * least", PAIR_CHECKER),
    # The general constraints.
    Mutation(
        "search/scope.py",
        "    Primitive.SUPPORT:",
        "    Primitive.LEAVING_OUT: '',\n    Primitive.SUPPORT:",
        LABELLINGS,
    ),
    Mutation("problem/shrinking.py", "0.0 if leaving_out else ", "", LABELLINGS),
    Mutation(
        "bounds/enumeration/labellings.py",
        "np.minimum(self.loads[depth:], 0)",
        "0 * self.loads",
        LABELLINGS,
    ),
    Mutation(
        "bounds/types/pricing.py",
        "earned = fit.fixed_profits",
        "earned = 0 * fit.fixed_profits",
        LABELLINGS,
    ),
    Mutation(
        "bounds/types/pricing.py",
        "earned += fit.shifts @",
        "earned += 0 * fit.shifts @",
        GENERAL_CHECKER,
    ),
    Mutation(
        "certificate/checking.py",
        "has_outliers and method not in KNOW_OUTLIERS",
        "False",
        GENERAL_CHECKER,
    ),
    Mutation("certificate/checking.py", "np.array_equal(groups, chains)", "True", GENERAL_CHECKER),
    Mutation("certificate/points.py", "0.0 if has_outliers else ", "", LABELLINGS),
    Mutation("certificate/general.py", "require(is_kept.all(),", "require(True,", GENERAL_CHECKER),
    Mutation(
        "certificate/general.py", "return_length=True) - 1", "return_length=True)", GENERAL_CHECKER
    ),
    Mutation("certificate/enumeration.py", "(inside + waiting) @", "inside @", LABELLINGS),
    Mutation("certificate/enumeration.py", "(most[twin] == most[label]).all()", "True", LABELLINGS),
    Mutation("certificate/types.py", "+ multipliers @ most", "", GENERAL_CHECKER),
    Mutation(
        "certificate/types.py",
        "prices.sum() - shifts @ rules.counts",
        "prices.sum()",
        GENERAL_CHECKER,
    ),
    Mutation("certificate/types.py", "shifts * is_counted", "shifts", GENERAL_CHECKER),
    Mutation("certificate/types.py", "(self.k - 1) * penalties", "0 * penalties", KNAPSACKS),
    Mutation("certificate/types.py", "- self.most_outliers", "- self.most_outliers + 1", KNAPSACKS),
    Mutation("bounds/types/pricing.py", "problem.most_shortfall * penalties", "0", KNAPSACKS),
    Mutation("bounds/types/problem.py", "(unit - self.leaving_out.most)", "unit", KNAPSACKS),
    Mutation("bounds/anchors/passes.py", " - rebate * (1 + rounding)", "", LABELLINGS),
    Mutation("bounds/anchors/part.py", "return bound - self.anchoring", "return bound", LABELLINGS),
    Mutation("certificate/anchors.py", " - rebate * (1 + slip)", "", LABELLINGS),
    Mutation("certificate/anchors.py", "float(bound - anchoring", "float(bound", LABELLINGS),
    Mutation("certificate/anchors.py", "heaviest / masses[-1]", "0", LABELLINGS),
    # The solver's bounds.
    Mutation(
        "bounds/sdp/safe.py",
        "bound=float(bound)",
        "bound=2 * bound",
        "tests/bounds/sdp/test_bound.py",
    ),
    Mutation(
        "search/branching_tree.py",
        "return bound",
        "return 2 * bound",
        "tests/bounds/tree/test_enumeration.py",
    ),
    Mutation(
        "bounds/subsets/passes.py",
        "sum()) * (1 -",
        "sum()) * (2 -",
        "tests/bounds/subsets/test_subsets.py",
    ),
    Mutation("problem/bound_map.py", "root**2 / self.stretch", "2 * root**2 / self.stretch"),
    Mutation(
        "bounds/prices/cell_bounds.py",
        "prices[i] -= share * most",
        "prices[i] -= share / 2 * most",
        COVERS,
    ),
    Mutation("bounds/prices/cell_bounds.py", "-= pair_loss", "-= 2 * pair_loss", COVERS),
    Mutation(
        "bounds/prices/neighbourhoods.py",
        "1.001 * cell.reach if is_constrained else 0.0",
        "-cell.reach",
        COVERS,
    ),
    Mutation(
        "bounds/prices/quartering.py",
        "upper + s11 * (y - e11)",
        "upper + 2 * s11 * (y - e11)",
        COVERS,
    ),
    Mutation(
        "bounds/prices/quartering.py",
        "(middle, high) if side",
        "(middle, high) if not side",
        QUARTERING,
    ),
    Mutation("certificate/sifting.py", "(2 * DEEPEST + 16) * UNIT", "0.0", SIFTING),
    Mutation(
        "certificate/sifting.py", "marks[at + 1] and marks", "marks[at + 1] or marks", SIFTING
    ),
    Mutation("certificate/cells.py", "at < sifted_to or at //", "at //", SIFTING),
    Mutation("bounds/prices/cover.py", "+ self.goal.shifts @ rules.counts", "", COVERS),
    Mutation("bounds/line/task.py", "- k * (self.penalty", "- k * (self.penalty / 2", LINE),
    Mutation("bounds/spectral/bound.py", "(k - 1) * level", "(k - 2) * level", SPECTRAL),
    Mutation(
        "bounds/spectral/bound.py",
        "np.maximum(-point[:count, :count], 0)",
        "-point[:count, :count]",
        SPECTRAL,
    ),
    Mutation("bounds/sdp/safe.py", "value -= excess *", "value -= 0 *", LIMITS),
    Mutation(
        "bounds/sdp/cuts/remainders.py", "(above * below /", "(1.5 * above * below /", REMAINDERS
    ),
    Mutation("bounds/prices/cell_bounds.py", "other + cell.charge)", "other)", COVERS),
    Mutation("bounds/prices/cover.py", "- mapped.tilting", "", LIMITS),
    Mutation(
        "bounds/prices/neighbourhoods.py",
        "cell.is_clear or cell.boxed >= problem.faced_axes",
        "True",
        CLAIMS,
    ),
    Mutation(
        "problem/linear_limit.py", "(rounding + LOAD_TOLERANCE) * limit)", "math.inf)", LIMITS
    ),
    Mutation(
        "sparse/bound.py",
        "max(bounds[number], _spectral",
        "np.add(bounds[number], _spectral",
        SPARSE,
    ),
    Mutation("sparse/factor.py", "return 4 * float(largest + rounding)", "return 0.0", SPARSE),
    Mutation("problem/errors.py", "if not bound <=", "if False and not bound <="),
    # Its margins.
    Mutation("problem/shrinking.py", "self.drift + self.underflow", "self.underflow"),
    Mutation("problem/bound_map.py", " * (1 - self.rounding)", ""),
    Mutation("problem/arrays.py", "2.0**-515", "0.0"),
    Mutation("bounds/sdp/model.py", "offsets[j] - error)", "offsets[j])"),
    Mutation("bounds/sdp/safe.py", " + rounding_error\n", "\n", FORGERIES),
    Mutation("bounds/prices/frame.py", "drift=self.drift, ", ""),
    Mutation("bounds/prices/profit_bounds.py", "epsilon * (4 * STEPS + d + 20)", "0.0"),
    Mutation("bounds/line/programme.py", "80 * EPSILON", "-4 * EPSILON", LINE),
    Mutation("bounds/prices/frame.py", "max()) * (1 + rounding)", "min()) * (1 - rounding)"),
    # The checker's bounds.
    Mutation("certificate/sdp.py", "0) * scale)", "0) * scale * 2)", FORGERIES),
    Mutation(
        "certificate/sdp.py", "np.minimum(slack, matrix[below], out=slack)", "slack", FORGERIES
    ),
    Mutation("certificate/subsets.py", "bound / excess", "2 * bound / excess", FORGERIES),
    Mutation("certificate/retired/cells.py", "- k * profit_bound", "- profit_bound", FORGERIES),
    Mutation("certificate/prices.py", "- k * level -", "- level -", FORGERIES),
    Mutation("certificate/prices.py", "- shifts @ rules.counts", "", COVERS),
    Mutation(
        "certificate/cells.py",
        "    repair(block[row], members, prices, level - charge, profit_bound)\n",
        "",
        FORGERIES,
    ),
    Mutation("certificate/cells.py", "is_crossed and boxed < claim.faced_axes", "False", CLAIMS),
    Mutation("certificate/boxes.py", "initial=-1)) + 1", "initial=0))", CLAIMS),
    Mutation(
        "certificate/limits.py",
        "self.size_min * (1 - share)",
        "self.size_min - share * loads.sum()",
        LIMITS,
    ),
    Mutation("certificate/line.py", "- k * float(", "- float(", FORGERIES),
    Mutation("certificate/spectral.py", "2 * shift @ u + lifted", "2 * shift @ u", FORGERIES),
    Mutation("certificate/spectral.py", "Range(0, 1e6)", "Range(-1e6, 1e6)", SPECTRAL),
    Mutation("certificate/sdp.py", "right_side - excess", "right_side", LIMITS),
    Mutation("certificate/sdp.py", "= above * (below /", "= 1.5 * above * (below /", REMAINDERS),
    Mutation("certificate/sdp.py", "- np.tril(parted + parted.T)", "- np.tril(parted)", REMAINDERS),
    Mutation("certificate/charges.py", "* (1 - 4 * EPS)\n", "* 1.5\n", COVERS),
    Mutation("certificate/prices.py", "- tilting - rounding", "- rounding", LIMITS),
    Mutation(
        "certificate/sizes.py", 'require(follows, "its range of loads', 'require(1, "', LIMITS
    ),
    # Its margins and ranges.
    Mutation("certificate/points.py", "- self.moved -", "-"),
    Mutation("certificate/points.py", "* (1 - self.slip)", ""),
    Mutation("certificate/points.py", "2.0**-515", "0.0"),
    Mutation(
        "certificate/sdp.py", "    roots = np.sqrt(points", "    slip, roots = 0, np.sqrt(points"
    ),
    Mutation("certificate/sdp.py", "k * EPS * (m + k + 16) * size + ", ""),
    Mutation("certificate/sdp.py", "Range(1e-45, 1e45)", "Range(0, 1e45)", FORGERIES),
    Mutation("certificate/frame.py", "- self.moved", ""),
    Mutation("certificate/frame.py", "root * root / self.stretch", "root * root"),
    Mutation("certificate/profit_bounds.py", "EPS * (4 * STEPS + 2 * d + 16)", "0.0"),
    Mutation("certificate/line.py", "32 * EPS", "0.0", FORGERIES),
    Mutation("certificate/retired/profit_bounds.py", "eta = 2 * (d + 16) * EPS", "eta = 0"),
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
