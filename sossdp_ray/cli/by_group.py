"""`sossdp solve --group-by`."""

import json
import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sossdp_ray.cli import running
from sossdp_ray.cli.request import Request, problem_keywords
from sossdp_ray.grouping import Job, Outcome, solve_all
from sossdp_ray.io import outputs
from sossdp_ray.io.csv_writing import write_rows
from sossdp_ray.io.dataset import Dataset
from sossdp_ray.io.preparation import Feature
from sossdp_ray.model import clusters_of
from sossdp_ray.problem.problem import make_problem
from sossdp_ray.report.console import Console, aligned, printable
from sossdp_ray.result import Result
from sossdp_ray.search.records import percent_above
from sossdp_ray.search.session import Session
from sossdp_ray.sweeping import settings_of_part
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on
from sossdp_ray.system.stopping import StoppedError

HEADING = ["group", "rows", "status", "objective", "lower_bound", "gap", "seconds", "remark"]


@dataclass
class _Group:
    name: str
    dataset: Dataset
    result: Result | None = None
    remark: str = "the solve was stopped before this group's turn"

    def fields(self) -> dict[str, Any]:
        own = {"group": self.name, "rows": len(self.dataset.points), "remark": self.remark}
        if not self.result:
            return own | {"status": "failed"}
        return own | outputs.result_json(replace(self.result, labels=None), self.dataset)

    def centres(self) -> list[list[float]] | None:
        centres = self.result.centers if self.result else None
        return None if centres is None else self.dataset.in_file_units(centres).tolist()


def solve(options: Namespace, request: Request, session: Session) -> int:
    for name in ("constraints", "initial_labels", "fixed_medoids"):
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} is for one solve, and not for --group-by")
    running.check_outputs(options, outputs.solve_files(options), [])
    groups = [_Group(name, part) for name, part in request.dataset.by_group().items()]
    jobs = _jobs(groups, options, request)
    session.on_wait(f"solving {len(groups):,} groups")
    console = Console(sys.stderr)
    with stopping_on(STOP_SIGNALS, session.interrupt) as received:
        with running.output_kept_clean(), suppress(StoppedError):
            for done, outcome in enumerate(solve_all(jobs, request.settings, session), 1):
                _note(groups, outcome)
                console.bar(done, len(jobs), "groups")
        fields = _json(groups, request.dataset)

        def write(folder: Path) -> None:
            _write(folder, groups, fields, request, options)

        if options.out:
            running.publish(options.out, outputs.solve_files(options), write, session)
        text = json.dumps(fields, allow_nan=False) if options.json else aligned(_summary(groups))
        running.show(text, received)
    return running.exit_status(
        [group.result for group in groups if group.result], session, received
    )


def _jobs(groups: list[_Group], options: Namespace, request: Request) -> list[Job]:
    """A group whose problem is refused gets the cause as its remark."""
    jobs = []
    for number, group in enumerate(groups):
        try:
            given = problem_keywords(options, group.dataset)
            problem = make_problem(group.dataset.points, request.k, **given)
        except ValueError as error:
            group.remark = str(error)
            continue
        settings = settings_of_part(request.settings, f"group{number}")
        jobs.append(Job(number, problem, settings, group.dataset.reading.to_json()))
    if not jobs:
        raise ValueError(f"no group can be solved; in {groups[0].name!r}, {groups[0].remark}")
    return jobs


def _note(groups: list[_Group], outcome: Outcome) -> None:
    groups[outcome.number].result = outcome.result
    groups[outcome.number].remark = outcome.remark


def _json(groups: list[_Group], dataset: Dataset) -> dict[str, Any]:
    labels = np.full(len(dataset.table), None)
    for group in groups:
        if group.result and group.result.labels is not None:
            labels[group.dataset.kept] = group.result.labels
    listed = [group.fields() for group in groups]
    return {"version": 1, "groups": listed, "labels": list(labels), "columns": dataset.names}


def _summary(groups: list[_Group]) -> list[list[str]]:
    rows = [["group", "rows", "status", "objective", "gap", "remark"]]
    for group in groups:
        result = group.result
        figures = ["", ""]
        if result and result.has_clustering:
            figures = [f"{result.objective:.6g}", percent_above(result.gap) if result.gap else "0%"]
        status = result.status.value if result else "failed"
        size = f"{len(group.dataset.points):,}"
        rows.append([printable(group.name), size, status, *figures, printable(group.remark)])
    return rows


def _write(
    folder: Path, groups: list[_Group], fields: dict[str, Any], request: Request, options: Namespace
) -> None:
    from sossdp_ray.report.page import groups_page  # Matplotlib is slow to import

    dataset = request.dataset
    outputs.write_labelled(folder, dataset, fields["labels"], options.format, options.labels_only)
    listed = ([each.get(name) for name in HEADING] for each in fields["groups"])
    write_rows(folder / outputs.GROUPS, [HEADING, *listed])
    centres = [[g.name, c, *row] for g in groups for c, row in enumerate(g.centres() or [])]
    if centres:
        write_rows(folder / outputs.CENTERS, [["group", "cluster", *dataset.names], *centres])
        _write_model(folder, groups, dataset, options)
    page = groups_page(request.title, _summary(groups), dataset.notes, request.constraints)
    outputs.write_text(folder / outputs.REPORT, page)
    outputs.write_text(folder / outputs.RESULT, json.dumps(fields, allow_nan=False) + "\n")


def _write_model(folder: Path, groups: list[_Group], dataset: Dataset, options: Namespace) -> None:
    solved = {g.name: g.result.centers for g in groups if g.result and g.result.centers is not None}
    clusters = [each for name, centres in solved.items() for each in clusters_of(centres, name)]
    column = dataset.reading.group_by
    assert isinstance(column, int)
    feature = Feature(dataset.table.name(column - 1), column, categories=list(solved))
    model = replace(outputs.model_of(dataset, clusters, options), group_by=feature)
    outputs.write_text(folder / outputs.MODEL, model.to_json())
