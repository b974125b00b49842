"""Spell R's operators in Python, bracketed so that they bind as they do in R.

From tight to loose R has `^`, a sign, `:`, `%op%`, `* /`, `+ -`, comparisons, `!`, `&` and `|`.
Python has no level for `:` and `%op%`. Its own `%` and `//` keep their place beside `*`.
"""

from fastsandwich.frontend.formula.tokens import OPENING, Token, after_bracket

# As words, R's logical operators take R's precedence: below the comparisons.
_LOGICAL = {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_PERCENT = {"%%": "%", "%/%": "//", "%in%": "in"}
_KEYWORDS = ("and", "or", "not", "in", "is", "if", "else", "for", "lambda")
_SIGNS = ("+", "-", "~")


def _with_sequences(words: list[str]) -> str:
    if ":" not in words:
        return " ".join(words)
    return f"_sequence({' '.join(',' if word == ':' else word for word in words)})"


def _bracketed(run: list[str]) -> str:
    """Return a run of operands and tight operators as one operand, taken from left to right."""
    operands: list[list[str]] = [[]]
    operators = []
    for word in run:
        if word in _PERCENT:
            operators.append(_PERCENT[word])
            operands.append([])
        else:
            operands[-1].append("**" if word == "^" else word)
    code = _with_sequences(operands[0])
    for operator, operand in zip(operators, operands[1:], strict=True):
        code = f"({code} {operator} {_with_sequences(operand)})"
    return code


def to_python(tokens: list[Token], bracket: str = "(") -> str:
    """Return Python's source for the tokens, which stand inside that kind of bracket."""
    tight = {"^", "**", *_PERCENT}
    # In a subscript, a dict or a lambda, the colon is Python's.
    if bracket == "(" and Token("name", "lambda") not in tokens:
        tight.add(":")
    pieces: list[str] = []
    run: list[str] = []
    position, after_operand = 0, False
    while position < len(tokens):
        kind, text = tokens[position]
        stop = position + 1
        is_sign = text in _SIGNS and not after_operand
        if text in OPENING:
            stop = after_bracket(tokens, position)
            inner = to_python(tokens[position + 1 : stop - 1], text)
            run.append(text + inner + tokens[stop - 1].text)
            after_operand = True
        elif text in tight or is_sign:
            run.append(text)
            after_operand = False
        elif kind == "operator" or text in _KEYWORDS:
            pieces += [_bracketed(run), _LOGICAL.get(text, text)]
            run, after_operand = [], False
        else:
            run.append(text)
            after_operand = True
        position = stop
    return " ".join([*pieces, _bracketed(run)]).strip()
