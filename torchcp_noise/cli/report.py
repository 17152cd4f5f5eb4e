"""``torchcp-noise report``: from the answers to the report and the calibrated layer."""

import io
import json
import warnings
from argparse import Namespace
from dataclasses import replace

import torch
from torch import nn

from ..audit.files import write_atomically
from ..audit.questions.report import Report
from ..audit.workflow import AuditPlan
from ..layer import ConformalLayer
from . import folder, page


def _of_labeller(report: Report, settings: folder.Settings) -> Report:
    """With the weak labels' figures in the place of a model's."""
    figures = report.label_accuracy, report.label_precision, report.label_recall
    if not (figures[0] and figures[1] and figures[2]):
        raise ValueError("No row has a weak label, so there is nothing to report on. Plan again.")
    report = replace(report, accuracy=figures[0], precision=figures[1], recall=figures[2])
    # The stand-in for a model is the labeller only on the rows that have a label.
    return replace(report, f1=None, macro_f1=None) if settings.unlabelled else report


def _saved(module: nn.Module) -> bytes:
    torch.save(module.state_dict(), file := io.BytesIO())
    return file.getvalue()


def run(options: Namespace) -> None:
    place, settings = options.folder, folder.Settings.of_folder(options.folder)
    earlier = options.against and page.Earlier.of_folder(options.against, settings)
    plan = AuditPlan.load(folder.existing(place, folder.PLAN, "plan"))
    outputs = torch.tensor(folder.read_array(folder.existing(place, folder.OUTPUTS, "plan")))
    kept = place / folder.FEATURES
    features = (
        folder.read_array(options.features or kept, len(outputs))
        if options.features or kept.exists()
        else None
    )
    if options.features and not plan.design.sample.learn:
        raise ValueError("--features is of use only for a plan with --learn. Leave it out.")
    files, inputs = {}, settings.inputs
    with warnings.catch_warnings(record=True, action="always") as caught:
        audit = plan.read_worksheet(options.answers, encoding=options.encoding, label=options.label)
        report = audit.report(outputs, inputs=inputs, confidence=options.confidence or 0.95)
        if len(audit.training_checks[0]):
            correction = audit.learn(outputs, features=features, inputs=inputs)
            outputs, inputs = correction(outputs, features=features), "logits"
            files[folder.CORRECTION] = _saved(correction)
        # LAC draws nothing, so a row gets the same set whenever it is predicted.
        layer = ConformalLayer(
            audit,
            alpha=options.alpha,
            confidence=options.confidence,
            score="lac",
            inputs=inputs,
            allow_empty=False,
        )
        layer.calibrate(outputs)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    report = shown = report if settings.pattern else _of_labeller(report, settings)
    if not settings.pattern:
        shown = replace(report, label_accuracy=None, label_precision=None, label_recall=None)
    sets = page.Sets(options.alpha, options.confidence, layer(outputs).sum(1).float())
    html = page.written(place.resolve().name, settings, shown, sets, audit.agreement, earlier)
    files |= {
        folder.AUDIT: audit.to_bytes(),
        folder.LAYER: _saved(layer),
        folder.REPORT_JSON: json.dumps(report.to_dict(), indent=2).encode(),
        folder.REPORT_HTML: html.encode("utf-8", "replace"),
    }
    for name, content in files.items():
        write_atomically(place / name, content)
    if folder.CORRECTION not in files:
        (place / folder.CORRECTION).unlink(missing_ok=True)
    print(f"The {'model' if settings.pattern else 'weak labels'}, against the checks:\n\n{shown}")
    if audit.agreement is not None:
        print(f"Two checkers gave the same answer to a row {audit.agreement:.0%} of the time.")
    print(f"\nWrote {place / folder.REPORT_HTML} and {place / folder.REPORT_JSON}.")
