"""`sossdp verify`."""

import json
import math
import sys
from argparse import Namespace

from sossdp_ray import api
from sossdp_ray.proof.errors import UnsoundError
from sossdp_ray.report.console import printable
from sossdp_ray.result import finite, rounded


def verify(options: Namespace) -> int:
    try:
        proved = api.verify(options.certificate, options.data)
    except UnsoundError as error:
        print(f"sossdp: the certificate is unsound: {printable(str(error))}", file=sys.stderr)
        if options.json:
            print(json.dumps({"sound": False, "fault": str(error)}))
        return 1
    numbers = {name: finite(getattr(proved, name)) for name in ("objective", "lower_bound", "gap")}
    counts = {name: getattr(proved, name) for name in ("n", "k", "must_links", "cannot_links")}
    is_weighted, is_infeasible = bool((proved.weights != 1).any()), math.isinf(proved.lower_bound)
    if options.json:
        facts = {"weighted": is_weighted, "infeasible": is_infeasible, "reading": proved.reading}
        print(json.dumps({"sound": True, **numbers, **counts, **facts}))
        return 0
    reading = proved.reading or {}
    traits = [f"{proved.n:,} points", f"k={proved.k}"]
    traits += [
        f"{counts[name]} {name.replace('_', '-')}"
        for name in ("must_links", "cannot_links")
        if counts[name]
    ]
    traits += ["weighted"] * is_weighted + ["standardized"] * bool(reading.get("standardize"))
    print(f"The certificate is sound: {', '.join(traits)}.")
    if is_infeasible:
        print("No clustering keeps all the constraints.")
    else:
        print(f"objective    {proved.objective:.9g}")
        print(f"lower bound  {rounded(proved.lower_bound, 9, math.floor):.9g}")
        print(f"gap          {rounded(proved.gap, 3, math.ceil):.2e}")
    return 0
