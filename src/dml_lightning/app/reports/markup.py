"""A table as Markdown and as LaTeX, in which the user's text stays text."""

import re
import unicodedata
from collections.abc import Sequence

from tabulate import tabulate

from dml_lightning.app.reports.sweep_table import Column

_LATEX = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*-`',"},  # options of \\, and halves of ligatures
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
}
_GREEK = re.compile(r"GREEK SMALL LETTER (?!OMICRON)([A-Z]+)")
_ACCENTED = re.compile(r"(?![ÐÞðþ×÷])[À-ÿ]")  # those that LaTeX's default font has


def title(metric: str) -> str:
    """A metric's name for a reader.

    >>> title("delta_vol_rmse"), title("price_max_error"), title("my_score")
    ('delta_vol RMSE', 'worst price error', 'my_score')
    """
    return "worst price error" if metric == "price_max_error" else re.sub("_rmse$", " RMSE", metric)


def markdown(table: Sequence[Column], caption: Sequence[str]) -> str:
    """GitHub's Markdown: the table, then its caption."""
    cells = [c.cells if c.numeric else list(map(_markdown, c.cells)) for c in table]
    headings = [_markdown(_heading(column)) for column in table]
    sides = ["right" if column.numeric else "left" for column in table]
    rows = list(zip(*cells, strict=True))
    text = tabulate(rows, headings, "pipe", disable_numparse=True, colalign=sides)
    return f"{text}\n\n{_markdown(' '.join(caption))}\n"


def latex(table: Sequence[Column], caption: Sequence[str]) -> str:
    """A `table` environment, which shrinks to the width of the line if it must."""
    cells = [list(map(_latex_figure if c.numeric else _latex, c.cells)) for c in table]
    headings = [_latex(_heading(column)) for column in table]
    heading, *rows = (" & ".join(row) + r" \\" for row in (headings, *zip(*cells, strict=True)))
    lines = [
        r"% Needs \usepackage{booktabs,graphicx}",
        r"\begin{table}",
        r"\centering",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{''.join('r' if column.numeric else 'l' for column in table)}}}",
        *(r"\toprule", heading, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}}",
        rf"\caption{{{_latex(' '.join(caption))}}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _heading(column: Column) -> str:
    return title(column.heading) if column.numeric else column.heading


def _markdown(text: str) -> str:
    """Escape what starts a style, a link, a tag or a formula. An inner underscore starts none."""
    special = r"[\\`*\[\]<>|&~$#@]|:(?=\S)|(?<=www)\.|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    escaped = "".join(map(_latex_character, " ".join(text.split())))
    return re.sub(r"(?<=\w)\{([-,'])\}(?=[\w ])", r"\1", escaped)  # alone, they join nothing


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if " " <= character <= "~" or _ACCENTED.fullmatch(character):
        return character
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$"
    return f"{{[}}U+{ord(character):04X}{{]}}"  # pdfLaTeX would stop at it


def _latex_figure(cell: str) -> str:
    cell = re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", cell)
    return cell and "$" + cell.replace("±", r"\pm").replace(",", "{,}") + "$"
