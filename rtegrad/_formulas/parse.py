"""Reads formulas. Only what the tables here list is accepted, and nothing is executed."""

import ast
import functools
import itertools
import math
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from rtegrad._errors import InputError
from rtegrad._formulas.program import Operation, Program, ProgramBuilder, erf, select
from rtegrad._input import limits
from rtegrad._input.spelling import MINUS_SIGNS, nearest, shown

COORDINATES = ("x", "y", "z")
VELOCITIES = ("vx", "vy", "vz")
CONSTANTS = {"pi": math.pi, "e": math.e}
# Each with its number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.absolute, 1),
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "tan": (np.tan, 1),
    "tanh": (np.tanh, 1),
    "erf": (erf, 1),
    "min": (np.minimum, None),
    "max": (np.maximum, None),
    "where": (select, 3),
}
_NAMES = (*COORDINATES, *VELOCITIES, *CONSTANTS, *FUNCTIONS)
_OPERATORS: dict[type, Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}

_SYMBOLS = MINUS_SIGNS | {
    **dict.fromkeys(map(ord, "\u00d7\u00b7\u22c5\u2217\u2219"), "*"),
    **dict.fromkeys(map(ord, "\u00f7\u2215\u2044"), "/"),
    **str.maketrans({"π": "pi", "√": "sqrt", "≤": "<=", "≥": ">=", "≠": "!="}),
}
_SUPERSCRIPTS = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_MODULES = re.compile(r"(?<![\w.])(?:np|numpy|math|(?:scipy\.)?special)\.(?=[a-z])")
_SYNONYMS = {"minimum": "min", "maximum": "max", "absolute": "abs", "fabs": "abs", "ln": "log"}
_TOKEN = re.compile(
    r"(?P<number>(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:e[+-]?\d+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<operator>[-+*/^<>=!(),])|(?P<other>\S)"
)


@dataclass(frozen=True)
class Formula:
    """A valid formula. It holds only its text, so it is compared by content and pickles small."""

    text: str

    @property
    def program(self) -> Program:
        return _compile(self.text)

    @property
    def constant(self) -> float | None:
        """Its value, if it has no variables."""
        program = self.program
        return None if program.variables else program.constants[program.result]


def parse_formula(text: str) -> Formula:
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula is longer than the limit of {limits.FORMULA_LENGTH:,} characters. "
            "Put the values in a data file."
        )
    plain = _plain_spelling(text)
    _compile(plain)
    return Formula(plain)


def _plain_spelling(text: str) -> str:
    text = _SUPERSCRIPTS.sub(lambda power: f"^{power[0]}", text)
    text = unicodedata.normalize("NFC", text).translate(_SYMBOLS)
    text = re.sub(r"[¼-¾⅐-⅞]", lambda fraction: f"({fraction[0]})", text)
    text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS).lower()
    text = re.sub(r"\w+", lambda word: _SYNONYMS.get(word[0], word[0]), _MODULES.sub("", text))
    return " ".join(text.split())


@functools.lru_cache(maxsize=4096)
def _compile(text: str) -> Program:
    _check_tokens(text)
    try:
        root = ast.parse(text.replace("^", "**"), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise _syntax_error(text, error) from None
    # A list in place of recursion, since a long sum is as deep as it has terms.
    order, pending = [], [root]
    while pending:
        order.append(pending.pop())
        pending += _operands(order[-1])
    builder = ProgramBuilder()
    built: dict[ast.expr, int] = {}
    for node in reversed(order):
        built[node] = _build(builder, node, [built[operand] for operand in _operands(node)])
    return builder.finish(built[root])


def _check_tokens(text: str) -> None:
    tokens = list(_TOKEN.finditer(text))
    names = dict.fromkeys(token[0] for token in tokens if token.lastgroup == "name")
    if unknown := [name for name in names if name not in _NAMES][:5]:
        matches = [match for name in unknown if (match := nearest(name, _NAMES))]
        guess = f"Did you mean {', '.join(map(repr, matches))}? " if matches else ""
        raise InputError(
            f"unknown name {', '.join(map(shown, unknown))} in the formula. "
            f"{guess}Formulas know: {' '.join(_NAMES)}."
        )
    for token in tokens:
        if token.lastgroup == "other":
            remedy = "Use + - * / ^, comparisons and round brackets."
            if token[0] in "&|":
                remedy = "Multiply conditions for 'and', and take their max for 'or'."
            raise InputError(f"{shown(token[0])} is not allowed in a formula. {remedy}")
    for left, right in itertools.pairwise(tokens):
        ends_value = left[0] == ")" or (left.lastgroup != "operator" and left[0] not in FUNCTIONS)
        if ends_value and (right[0] == "(" or right.lastgroup != "operator"):
            raise InputError(
                f"the formula has no operator between {shown(left[0])} and {shown(right[0])}. "
                "Write * to multiply."
            )


def _syntax_error(text: str, error: Exception) -> InputError:
    if not text:
        return InputError("the formula is empty. Give a number or a formula.")
    if text.count("(") != text.count(")"):
        return InputError(
            f"the brackets of {shown(text)} do not match. Close each one; inside {{ }} or [ ], "
            "put quotes around a formula that has commas."
        )
    if not isinstance(error, SyntaxError) or "too many" in error.msg:
        return InputError("the formula is nested too deeply. Simplify it, or use a data file.")
    rest = text.replace("^", "**")[max((error.offset or 1) - 1, 0) :] if error.offset else ""
    place = f"at {shown(rest)}" if rest else "at its end"
    return InputError(f"the formula {shown(text)} is not valid {place}. Check its operators.")


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BinOp():
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.Call():
            return node.args
    return []


def _build(builder: ProgramBuilder, node: ast.expr, operands: list[int]) -> int:
    match node:
        case ast.Constant(value=int() | float() as number):
            return builder.constant(float(str(number)))  # through text, a huge integer is inf
        case ast.Name(id=name) if name in CONSTANTS:
            return builder.constant(CONSTANTS[name])
        case ast.Name(id=name) if name in FUNCTIONS:
            raise InputError(f"{name} is a function. Give it brackets, as in {name}(x).")
        case ast.Name(id=name):
            return builder.variable(name)
        case ast.UnaryOp(op=ast.UAdd()):
            return operands[0]
        case ast.UnaryOp(op=ast.USub()):
            return builder.apply(np.negative, *operands)
        case ast.BinOp(op=ast.Pow()):
            return builder.power(*operands)
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            return builder.apply(_OPERATORS[type(operator)], *operands)
        case ast.Compare(ops=operators) if all(type(each) in _OPERATORS for each in operators):
            links = [
                builder.apply(_OPERATORS[type(operator)], *pair)
                for operator, pair in zip(operators, itertools.pairwise(operands), strict=True)
            ]
            return functools.reduce(functools.partial(builder.apply, np.multiply), links)
        case ast.Call(func=ast.Name(id=name), keywords=[]) if name in FUNCTIONS:
            return _call(builder, name, operands)
        case ast.Tuple(elts=[_, *_]):
            raise InputError("the formula has a comma outside a function. Use a decimal point.")
    raise InputError(
        "the formula uses syntax that is not allowed. Use + - * / ^, comparisons, and functions "
        "with plain arguments."
    )


def _call(builder: ProgramBuilder, name: str, operands: list[int]) -> int:
    operation, count = FUNCTIONS[name]
    if count is None and len(operands) >= 2:
        return functools.reduce(functools.partial(builder.apply, operation), operands)
    if len(operands) != count:
        wanted = {None: "2 or more arguments", 1: "1 argument"}.get(count, f"{count} arguments")
        raise InputError(f"{name} takes {wanted}, not {len(operands)}. Check its commas.")
    return builder.apply(operation, *operands)
