"""A reason, and the tolerances within which a battery counts as idle, full or empty."""

from dataclasses import dataclass

IDLE_KW = 0.05
NEAR_SOC = 0.005


@dataclass(frozen=True)
class Reason:
    driver: str
    text: str

    def then(self, sentence: str) -> "Reason":
        return Reason(self.driver, f"{self.text} {sentence}".rstrip())
