"""The results of a device test."""

from dataclasses import dataclass
from typing import Literal
from xml.etree import ElementTree

Status = Literal["passed", "failed", "skipped"]


@dataclass(frozen=True)
class CheckResult:
    """One check. `detail` gives what was measured, the likely cause of a failure, or why it was skipped."""

    name: str
    status: Status
    detail: str
    seconds: float


@dataclass(frozen=True)
class DeviceReport:
    """Every check on one microgrid, in the order in which they ran."""

    site: str
    microgrid: str
    checks: tuple[CheckResult, ...]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def failures(self) -> dict[str, str]:
        """The detail of each failed check, by name."""
        return {check.name: check.detail for check in self.checks if check.status == "failed"}

    def to_junit(self) -> bytes:
        root = ElementTree.Element("testsuites")
        suite = ElementTree.SubElement(
            root,
            "testsuite",
            name=f"coopgrid device-test {self.site} {self.microgrid}",
            tests=str(len(self.checks)),
            failures=str(len(self.failures)),
            errors="0",
            skipped=str(sum(check.status == "skipped" for check in self.checks)),
            time=f"{sum(check.seconds for check in self.checks):.3f}",
        )
        for check in self.checks:
            case = ElementTree.SubElement(
                suite, "testcase", classname=self.microgrid, name=check.name, time=f"{check.seconds:.3f}"
            )
            if check.status == "passed":
                ElementTree.SubElement(case, "system-out").text = check.detail
            else:
                tag = "failure" if check.status == "failed" else "skipped"
                ElementTree.SubElement(case, tag, message=check.detail)
        ElementTree.indent(root)
        document: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
        return document + b"\n"
