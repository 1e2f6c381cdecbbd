"""Wilkinson formulas. formulaic evaluates its terms, so it is given only operators and names of our own."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bids_fnorm.errors import UsageError
from bids_fnorm.inputs.stats_model.fields import INTERCEPT
from bids_fnorm.inputs.stats_model.variables import Variable, Variables

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"\s*(?:C\(\s*(?P<factor>{_NAME})\s*\)|(?P<name>{_NAME})(?![\w.]|\s*\()|(?P<sign>[01](?![\w.])|[-+:*/()]))"
)
_MOST_CHARACTERS, _MOST_CROSSINGS = 4000, 8  # each * doubles the terms


def formula_columns(formula: str, variables: Variables) -> pd.DataFrame:
    """The design (N, P) that ``formula`` makes of ``variables``. A row with an n/a is all NaN."""
    from formulaic import model_matrix  # slow to import
    from formulaic.errors import FormulaicError

    terms: dict[str, Variable] = {}
    words = []
    for token in _tokens(formula):
        name = (token["factor"] or token["name"] or "").strip("`")
        if token["sign"] or name == INTERCEPT:
            words.append(token["sign"] or "1")
            continue
        term = f"C({name})" if token["factor"] else name
        terms.setdefault(term, variables.one(name))
        words.append(f"v{list(terms).index(term)}")

    count = len(next(iter(variables.own.values())).values)
    known = ~np.any([np.zeros(count, bool), *(pd.isna(one.values) for one in terms.values())], axis=0)
    data, levels = pd.DataFrame(index=np.flatnonzero(known)), dict[int, list[str]]()
    for number, (term, variable) in enumerate(terms.items()):
        data[f"v{number}"] = variable.values[known]
        if known.any() and (variable.is_text or term.startswith("C(")):
            found = Variable(variable.values[known]).levels()
            levels[number] = list(found)
            data[f"v{number}"] = pd.Categorical(np.argmax(list(found.values()), axis=0))
    if not known.any():
        return pd.DataFrame(np.nan, range(count), list(terms))
    try:
        matrix = pd.DataFrame(model_matrix(" ".join(words), data, context={}))
    except (FormulaicError, RecursionError):
        raise _refusal(formula) from None

    for number, own in levels.items():
        if not any(f"v{number}[0]" in column for column in matrix):  # its first level is the reference
            variables.codings[list(terms)[number]] = own[0]

    def restored(match: re.Match[str]) -> str:
        term, level = list(terms)[int(match[1])], match[3]
        return term if level is None else f"{term}[{match[2] or ''}{levels[int(match[1])][int(level)]}]"

    names = [
        re.sub(r"v(\d+)(?:\[(T\.)?(\d+)\])?", restored, n) if n != "Intercept" else INTERCEPT for n in matrix
    ]
    return matrix.set_axis(names, axis=1).astype(float).reindex(range(count))


def column_key(name: str) -> str:
    """One spelling for a formula's column: versions of formulaic write a level as [T.a] or as [a]."""
    return INTERCEPT if name == "Intercept" else name.replace("[T.", "[").replace("`", "")


def _tokens(formula: str) -> Iterator[re.Match[str]]:
    text, at = formula.strip().removeprefix("~"), 0
    if len(text) > _MOST_CHARACTERS or text.count("*") > _MOST_CROSSINGS or not text.strip():
        raise _refusal(formula)
    while at < len(text):
        if not (token := _TOKEN.match(text, at)):
            raise _refusal(formula)
        yield token
        at = token.end()


def _refusal(formula: str) -> UsageError:
    return UsageError(
        f"The Formula {formula!r:.200} is not supported. Use variables, C(variable), 0 and 1, joined by "
        "+, -, :, *, / and brackets. Put `odd names` in backticks, and compute with Transformations."
    )
