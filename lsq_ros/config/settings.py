"""One setting as users meet it, and the reading of a value that they typed."""

import math
import re
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from lsq_ros.support.errors import InputError

Value = bool | int | float | str

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_BOUNDS = ("ge", "gt", "le", "lt", "min_length")
_QUOTES = {'"': '"', "'": "'", "“": "”", "‘": "’", "„": "“"}


@dataclass(frozen=True)
class Setting:
    """A dotted key with its type, default and range. A bound marked open is itself outside the range."""

    key: str
    kind: type
    default: Value
    description: str
    choices: tuple[Any, ...] = ()
    minimum: float | None = None
    maximum: float | None = None
    open_minimum: bool = False
    open_maximum: bool = False
    min_length: int = 0

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        if self.choices:
            return "one of " + ", ".join(str(choice) for choice in self.choices)
        bounds = ["that is not empty"] if self.min_length else []
        if self.minimum is not None:
            bounds.append(f"{'above' if self.open_minimum else 'from'} {self.minimum:.10g}")
        if self.maximum is not None:
            bounds.append(f"{'and below' if self.open_maximum else 'up to'} {self.maximum:.10g}")
        noun = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}[self.kind]
        return " ".join([noun, *bounds])

    def read(self, given: Any) -> Value:
        """The value that `given` stands for, whether it is typed or text."""
        value = self._convert(_unquote(given.strip()) if isinstance(given, str) else given)
        if value is None or not self._admits(value):
            nearest = get_close_matches(str(value), [str(choice) for choice in self.choices], 1)
            hint = f" Did you mean {nearest[0]}?" if nearest else ""
            raise InputError(f"{self.key} must be {self.allowed}, not {given!r:.80}.{hint}")
        return value

    def _convert(self, given: Any) -> Value | None:
        if self.kind is bool:
            return _BOOLEANS.get(str(given).lower())
        if isinstance(given, bool):  # YAML, and so ROS, reads the words on and off as booleans.
            return next((word for word in self.choices if _BOOLEANS.get(word) is given), None)
        if self.kind is str and not self.choices and _is_number_list(given):  # Such as a pose, or intrinsics.
            return " ".join(map(str, given))
        if self.kind is str:
            text = str(given) if isinstance(given, str | int) else None
            return next((word for word in self.choices if text and plain(word) == plain(text)), text)
        try:
            number = float(self._with_decimal_point(given) if isinstance(given, str) else given)
        except (TypeError, ValueError, OverflowError):
            return None
        if not math.isfinite(number) or (self.kind is int and not number.is_integer()):
            return None
        return number if self.kind is float else int(given if str(given).isdecimal() else number)

    def _with_decimal_point(self, text: str) -> str:
        # 1,250 may be either reading, so it is left to be refused.
        return text if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text) else text.replace(",", ".").replace("−", "-")

    def _admits(self, value: Any) -> bool:
        if self.choices:
            return value in self.choices
        if self.kind is str:
            return len(value) >= self.min_length
        if self.minimum is not None and (value < self.minimum or (self.open_minimum and value == self.minimum)):
            return False
        return self.maximum is None or value < self.maximum or (value == self.maximum and not self.open_maximum)


def settings_of(model: type[BaseModel], prefix: str = "") -> Iterator[Setting]:
    """Every setting of a schema, in the order of declaration."""
    for name, field in model.model_fields.items():
        kind: Any = field.annotation
        if get_origin(kind) is None and issubclass(kind, BaseModel):
            yield from settings_of(kind, f"{prefix}{name}.")
            continue
        choices = get_args(kind) if get_origin(kind) is Literal else ()
        rules = field.metadata
        bounds = {bound: getattr(rule, bound) for rule in rules for bound in _BOUNDS if hasattr(rule, bound)}
        yield Setting(
            key=prefix + name,
            kind=type(choices[0]) if choices else kind,
            default=field.default,
            description=field.description or "",
            choices=choices,
            minimum=bounds.get("ge", bounds.get("gt")),
            maximum=bounds.get("le", bounds.get("lt")),
            open_minimum="gt" in bounds,
            open_maximum="lt" in bounds,
            min_length=bounds.get("min_length", 0),
        )


def plain(name: str) -> str:
    """A key or a choice without the differences that people do not mean: letter case, and - for _."""
    return re.sub(r"[-\s]", "_", name.strip().lower())


def nearest_keys(key: str, known: Mapping[str, Setting]) -> list[str]:
    """What a wrong key was meant to be: a misspelling, a name in the wrong section or none, or a bare section."""
    section, _, name = plain(key).rpartition(".")
    names = {candidate: candidate.rpartition(".")[2] for candidate in known}
    whole = get_close_matches(plain(key), list(known), 1, cutoff=0.85)
    elsewhere = [candidate for candidate in known if names[candidate] == name]
    inside = [candidate for candidate in known if candidate.startswith(plain(key) + ".")]
    close_names = get_close_matches(name, set(names.values()), 1, cutoff=0.7)
    similar = [candidate for candidate in known if names[candidate] in close_names]
    in_section = get_close_matches(plain(key), [other for other in known if other.startswith(section + ".")], 1, 0.7)
    return whole or elsewhere or inside[:3] or similar or in_section


def _is_number_list(given: Any) -> bool:
    if not isinstance(given, list | array) or len(given) < 3:
        return False
    return all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(item), re.IGNORECASE) for item in given)


def _unquote(text: str) -> str:
    return text[1:-1] if len(text) > 1 and _QUOTES.get(text[0]) == text[-1] else text
