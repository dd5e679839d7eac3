"""The little of MATLAB that case files use: matrices, and arithmetic on their columns. Nothing is run."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from gridmodel.arrays import Floats, Ints
from gridmodel.errors import InputError, quoted

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "abs": np.abs,
}
_OPERATORS = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_LONGEST_EXPRESSION = 300
_FAULTS = (SyntaxError, ValueError, LookupError, TypeError, RecursionError, MemoryError, OverflowError)


def assignments(text: str, constants: Mapping[str, int], wanted: tuple[str, ...]) -> dict[str, Floats]:
    """The `wanted` variables after all statements; `mpc.bus` is "bus". Any doubt about them is refused."""
    text = re.sub(
        r"(?ms)^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}|\Z)", lambda block: "\n" * block[0].count("\n"), text
    )
    text = re.sub(r"'[^'\n]*'|[%#].*", "", text)
    text = re.sub(r"\.\.\..*\n", "\v", text)  # a continued line, still counted
    known = {name: np.array(float(value)) for name, value in constants.items()} | {"pi": np.array(np.pi)}
    whole = {*re.findall(r"(\w+)\.bus\b", text)}  # the struct that holds the case, mostly mpc
    line = 1
    for statement in re.findall(r"(?:\[[^\]]*+\]?|\{[^}]*+\}?|[^;\n\[{]++)*+[;\n]?", text):
        target, _, value = (
            re.sub(r"\b[A-Za-z]\w*\.(?=[A-Za-z])", "", part).strip() for part in statement.partition("=")
        )
        name = re.match(r"\w*", target)[0]  # type: ignore[index]
        if name in ("if", "for", "while", "switch"):
            raise InputError(
                f"line {line}: {quoted(name)} cannot be followed; write the case out with savecase"
            )
        try:
            if name in wanted and target == name and value.startswith("["):
                known[name] = _matrix(value, known, line)
            elif value and name and not (target == name and value.startswith(("[", "{"))):
                with np.errstate(all="ignore"):
                    _assign(target, _evaluate(_parsed(value.rstrip(";")), known), known)
        except InputError:
            raise
        except _FAULTS:
            if name in wanted or (name in whole and "bus" in known):
                raise InputError(
                    f"line {line}: {quoted(' '.join(statement.split()))} changes the case in a way that "
                    "cannot be followed; write the case out with savecase"
                ) from None
            known.pop(name, None)
        line += statement.count("\n") + statement.count("\v")
    return {name: known[name] for name in wanted if name in known}


def _matrix(text: str, known: dict[str, Floats], first_line: int) -> Floats:
    inside, closed, rest = text[1:].partition("]")
    if not closed or rest.strip("; \t"):
        raise ValueError
    rows: list[list[float]] = []
    for line, part in enumerate(inside.split("\n"), first_line):
        for cells in filter(None, (row.replace(",", " ").split() for row in part.split(";"))):
            try:
                rows.append([_scalar(cell, known) for cell in cells])
            except _FAULTS:
                raise InputError(f"line {line}: {quoted(' '.join(cells))} is not a row of numbers") from None
            if len(cells) != len(rows[0]):
                raise InputError(
                    f"line {line}: has {len(cells)} numbers where the first row has {len(rows[0])}"
                )
    return np.array(rows, dtype=float).reshape(len(rows), len(rows[0]) if rows else 0)


def _scalar(cell: str, known: dict[str, Floats]) -> float:
    try:
        return float(cell)
    except ValueError:
        with np.errstate(all="ignore"):
            return float(_evaluate(_parsed(cell), known))


def _parsed(text: str) -> ast.expr:
    if len(text) > _LONGEST_EXPRESSION:
        raise ValueError
    text = re.sub(r"\.(?=[*/^])", "", text.replace("\v", " ")).replace("^", "**").replace(":", "...")
    text = re.sub(r"\[([^\]]*)\]", lambda found: f"[{','.join(found[1].replace(',', ' ').split())}]", text)
    with warnings.catch_warnings(action="error"):  # Python's own remarks on the text become a SyntaxError
        return ast.parse(text.strip(), mode="eval").body


def _assign(target: str, value: Floats, known: dict[str, Floats]) -> None:
    match _parsed(target):
        case ast.Name(name):
            known[name] = value
        case ast.Call(ast.Name(name), [rows, columns]):
            known[name] = known[name].copy()
            known[name][_cells(known[name], rows, columns, known)] = value
        case _:
            raise ValueError


def _cells(matrix: Floats, rows: ast.expr, columns: ast.expr, known: dict[str, Floats]) -> tuple[Ints, ...]:
    """`(rows, columns)`, counted from 1, as an index. A colon has become an ellipsis."""
    picks = []
    for node, size in zip((rows, columns), matrix.shape, strict=True):
        everything = isinstance(node, ast.Constant) and node.value is Ellipsis
        pick = np.arange(size) if everything else np.ravel(_evaluate(node, known)).astype(int) - 1
        if (pick < 0).any() or len(pick) > size:
            raise IndexError
        picks.append(pick)
    return np.ix_(*picks)


def _evaluate(node: ast.expr, known: dict[str, Floats]) -> Floats:
    match node:
        case ast.Constant(int(number) | float(number)):
            return np.array(float(number))
        case ast.Name(name):
            return known[name]
        case ast.List(items):
            return np.array([float(_evaluate(item, known)) for item in items])
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return _evaluate(operand, known) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right):
            return np.asarray(_OPERATORS[type(operator)](_evaluate(left, known), _evaluate(right, known)))
        case ast.Call(ast.Name(name), [argument]):
            return _FUNCTIONS[name](_evaluate(argument, known))
        case ast.Call(ast.Name(name), [rows, columns]):
            part = known[name][_cells(known[name], rows, columns, known)]
            return part.reshape(()) if part.size == 1 else part
    raise ValueError
