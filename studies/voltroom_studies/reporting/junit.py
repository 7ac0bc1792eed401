"""Test results as JUnit XML, which CI servers show."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class JUnitCase(NamedTuple):
    group: str
    name: str
    result: Literal["failure", "error", "skipped"] | None = None  # None is a pass
    text: str = ""  # its first line is the message


class JUnitSuite(NamedTuple):
    name: str
    cases: Sequence[JUnitCase]
    output: str = ""
    wall_s: float | None = None


def junit_xml(suites: Sequence[JUnitSuite]) -> str:
    """The whole document. A character that XML cannot hold becomes a space."""
    root = Element("testsuites", _counts([case for suite in suites for case in suite.cases]))
    for suite in suites:
        element = SubElement(root, "testsuite", _counts(suite.cases), name=suite.name)
        element.set("skipped", str(sum(case.result == "skipped" for case in suite.cases)))
        if suite.wall_s is not None:
            element.set("time", f"{suite.wall_s:.3f}")
        for case in suite.cases:
            tested = SubElement(element, "testcase", classname=case.group, name=case.name)
            if case.result:
                message = case.text.partition("\n")[0]
                SubElement(tested, case.result, message=message).text = case.text
        if suite.output:
            SubElement(element, "system-out").text = suite.output
    indent(root)
    document = _NOT_IN_XML.sub(" ", tostring(root, "unicode"))
    return f"<?xml version='1.0' encoding='utf-8'?>\n{document}\n"


def _counts(cases: Sequence[JUnitCase]) -> dict[str, str]:
    results = [case.result for case in cases]
    failures, errors = results.count("failure"), results.count("error")
    return {"tests": str(len(cases)), "failures": str(failures), "errors": str(errors)}
