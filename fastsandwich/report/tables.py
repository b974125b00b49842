"""Several fits side by side. maketables lays out the cells; the names and the note are ours."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from fastsandwich.errors import FastSandwichError, choose, listing, warn
from fastsandwich.extras import require
from fastsandwich.report import table_formats
from fastsandwich.report.facts import Facts
from fastsandwich.report.formats import latex_text
from fastsandwich.report.table_bootstrap import Bootstrapped, match_bootstraps
from fastsandwich.report.table_columns import Column, Tabulated, default_stats, effect_key
from fastsandwich.report.table_names import Names
from fastsandwich.report.table_notes import method_note, p_value_note
from fastsandwich.report.table_rows import BasesByFit, named_rows


def _listed(fits: Any) -> list[Tabulated]:
    if isinstance(fits, Tabulated):
        fits = [fits]
    elif isinstance(fits, Mapping):
        fits = list(fits.values())
    if not (isinstance(fits, Sequence) and fits and all(isinstance(f, Tabulated) for f in fits)):
        raise FastSandwichError(
            "etable takes a list of fits, as in etable([first, second]), one fit, or the result "
            "of fit_many."
        )
    return list(fits)


def _warn_of_unknown(options: Mapping[str, Any], maketables: Any) -> None:
    # maketables passes over them in silence, so that a misspelt bootstrap= would change the stars.
    classes = (maketables.ETable, maketables.MTable)
    known = {name for each in classes for name in inspect.signature(each).parameters}
    if unknown := [name for name in options if name not in known]:
        warn(f"etable has no option {listing(unknown)}, and ignores it. Check the spelling.")


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _with_defaults(options: Mapping[str, Any], fits: Sequence[Facts], make: Any) -> dict[str, Any]:
    # None asks for the default, except that maketables reads exact_match=None as True.
    given = {k: value for k, value in options.items() if value is not None or k == "exact_match"}
    defaults = {
        "labels": make.DEFAULT_LABELS,
        "felabels": make.DEFAULT_FELABELS,
        "cat_template": make.DEFAULT_CAT_TEMPLATE,
        "signif_code": make.DEFAULT_SIGNIF_CODE,
        "coef_fmt": "b* \n (se)" if "digits" in given else make.DEFAULT_COEF_FMT,
    }
    if "model_heads" not in given and any(facts.conventions.group for facts in fits):
        defaults["head_order"] = "hd"
    return defaults | given


def _layout(fits: Sequence[Facts], names: Names, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options for maketables, which is to leave the terms' names as they are."""
    effects = {
        effect_key(name): options["felabels"].get(name, f"{names.variable(name)} effects")
        for facts in fits
        for name in facts.absorbed
    }
    return {
        "model_heads": [names.text(facts.conventions.group or "") for facts in fits],
        **options,
        **{"labels": {}, "cat_template": "", "notes": "", "felabels": effects},
        "feorder": [effect_key(name) for name in options.get("feorder", ())],
    }


def _assemble(
    fits: Sequence[Facts],
    bases: BasesByFit,
    bootstraps: Sequence[Bootstrapped | None],
    options: Mapping[str, Any],
    text: Callable[[str], str],
) -> Any:
    """Return the `maketables.ETable`, with `text` applied to all that the options did not write."""
    make = require("maketables", "tables").ETable
    options = _with_defaults(options, fits, make)
    quoted = [name for facts in fits for name in re.findall("`([^`]+)`", facts.formula or "")]
    names = Names(options["labels"], options["cat_template"], frozenset(quoted), text)
    columns = [Column(*each, names) for each in zip(fits, bootstraps, strict=True)]
    try:
        table = make(
            columns, **{"model_stats": default_stats(columns)} | _layout(fits, names, options)
        )
    except ValueError as error:
        raise FastSandwichError(f"etable cannot use its options: {error}") from error

    cells = table.df.astype(object)
    for row, (block, term) in enumerate(cells.index):
        for column, bootstrapped in enumerate(bootstraps):
            if block == "coef" and bootstrapped and term in bootstrapped.tests:
                cells.iloc[row, column] += "\n" + text(f"[{bootstrapped.tests[term].text}]")
    table.df = named_rows(cells, fits, bases, names)

    cell_format = " ".join(table.notes.partition("Format of coefficient cell:")[2].split())
    cutoffs = options["signif_code"] if "*" in options["coef_fmt"] else ()
    on_p_values = p_value_note(bootstraps, cutoffs)
    if not options.get("notes"):
        table.notes = text(" ".join([f"Cells: {cell_format}.", *method_note(fits), *on_p_values]))
    elif any(bootstraps):
        table.notes = f"{options['notes']} {text(' '.join(on_p_values))}"
    else:
        table.notes = options["notes"]
    return table


def etable(
    fits: Tabulated | Sequence[Tabulated] | Mapping[Any, Tabulated],
    format: str = "html",
    *,
    bootstrap: pd.DataFrame | Sequence[pd.DataFrame | None] | None = None,
    adjusted: bool = False,
    **options: Any,
) -> str:
    """Return the fits side by side, as a string that a notebook shows as a table.

    Args:
        fits: A list of fits, one fit, or the result of `fit_many`.
        format: `html`, `latex`, `text` or `markdown`.
        bootstrap: For each fit its `bootstrap_table` or None; or the table of `Fits.bootstrap`.
            Its p values are printed in brackets, and decide those terms' stars.
        adjusted: Whether these are Romano and Wolf's `p_adjusted`, and not `p_value`.
        options: Those of `maketables.ETable`, such as `keep`, `labels` and `caption`. For `latex`
            the text in them is LaTeX; names from the data are always escaped.

    >>> import fastsandwich as fs
    >>> r = fs.fit("wage ~ education", fs.datasets.cps1985())
    >>> "HC1" in etable([r, r.using(vcov="HC1")], "latex")
    True
    >>> "[<0.001]" in etable(r, "text", bootstrap=r.bootstrap_table("education", seed=1))
    True
    """
    format = choose("format", format, ("html", "latex", "text", "markdown"))
    listed = _listed(fits)
    facts, bases = [fit._facts for fit in listed], [fit._bases for fit in listed]
    _warn_of_unknown(options, require("maketables", "tables"))
    bootstraps = match_bootstraps(facts, bootstrap, adjusted)
    plain = _assemble(facts, bases, bootstraps, options, _one_line)
    html = partial(table_formats.to_html, plain, options.get("gt_style") or {})
    if format == "latex":
        escaped = _assemble(facts, bases, bootstraps, options, latex_text)
        source = table_formats.to_latex(escaped, options.get("tex_style") or {})
    elif format == "html":
        source = html()
    else:
        source = (table_formats.to_text if format == "text" else table_formats.to_markdown)(plain)
    return table_formats.Table(source, html)
