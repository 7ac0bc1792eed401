"""A campaign's results as files: JSON, JUnit XML and the page."""

import json
import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from voltroom_simulator.base.errors import InputError
from voltroom_studies.conformance.campaign import Campaign
from voltroom_studies.conformance.judging import Result
from voltroom_studies.conformance.page import page_of
from voltroom_studies.reporting.results import RESULT_VERSION


def as_data(campaign: Campaign) -> dict[str, Any]:
    plant = campaign.plant
    ratings = {"rated_kw": plant.rated_kw, "rated_kva": plant.kva, "q_max_kvar": plant.kvar}
    return {
        "version": RESULT_VERSION,
        "passed": campaign.passed,
        "subject": campaign.subject,
        "cut_short": campaign.cut_short,
        "plant": {"id": plant.id, **ratings},
        "tests": [_test_data(result) for result in campaign.results],
    }


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}.") from None


def write_reports(campaign: Campaign, folder: Path) -> list[Path]:
    page, data, junit = (folder / name for name in ("report.html", "report.json", "junit.xml"))
    page_of(campaign).write(page)
    try:
        data.write_text(json.dumps(as_data(campaign), indent=1) + "\n", encoding="utf-8")
        junit.write_bytes(_junit(campaign))
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}.") from None
    return [page, data, junit]


def _test_data(result: Result) -> dict[str, Any]:
    curve = result.recording.curve
    return {
        "name": result.name,
        "passed": result.passed,
        "function": curve.function,
        "power_pct": result.recording.power_pct,
        "unit": curve.unit,
        "curve": {"v_pu": curve.v_pu, "output": curve.output, "response_s": curve.response_s},
        "measured_response_s": result.response_s,
        "steps": [
            {
                "v_pu": step.v_pu,
                "expected": step.expected,
                "steady": step.steady._asdict() | {"passed": step.steady.passed},
                "response": step.response._asdict() | {"passed": step.response.passed},
            }
            for step in result.steps
        ],
    }


def _junit(campaign: Campaign) -> bytes:
    failed, unfinished = sum(not each.passed for each in campaign.results), bool(campaign.cut_short)
    counts = {"tests": len(campaign.results) + unfinished, "failures": failed, "errors": unfinished}
    attributes = {name: str(int(count)) for name, count in counts.items()}
    root = Element("testsuites", attributes)
    suite = SubElement(root, "testsuite", attributes, name="voltroom conform")
    for result in campaign.results:
        group = f"conform.{result.recording.curve.function}"
        case = SubElement(suite, "testcase", classname=group, name=result.name)
        if failures := result.failures():
            SubElement(case, "failure", message=failures[0]).text = "\n".join(failures)
    if campaign.cut_short:
        case = SubElement(suite, "testcase", classname="conform", name="every test was run")
        SubElement(case, "error", message=re.sub(r"[\x00-\x1f]", " ", campaign.cut_short))
    indent(root)
    return tostring(root, "utf-8", xml_declaration=True) + b"\n"
