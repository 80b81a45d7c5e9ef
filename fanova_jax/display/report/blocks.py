"""The pieces of a report. Each takes plain text, and escapes it when it becomes HTML."""

import warnings
from base64 import b64encode
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from html import escape
from typing import Protocol

from matplotlib.figure import Figure

from fanova_jax.display.canvas.style import has_font
from fanova_jax.display.report.images import opaque_png
from fanova_jax.posterior.diagnostics.verdict import Verdict

DOTS_PER_INCH = 160


class Block(Protocol):
    def html(self) -> str: ...


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Paragraph:
    text: str

    def html(self) -> str:
        return f"<p>{escape(self.text)}</p>"


@dataclass(frozen=True)
class Verbatim:
    text: str

    def html(self) -> str:
        return f"<pre>{escape(self.text)}</pre>"


@dataclass(frozen=True)
class Share:
    """A table's cell that shows a share as a number and as a bar."""

    value: float

    def html(self) -> str:
        if not 0 <= self.value <= 1:
            return ""
        bar = f'<span class="bar"><span style="width:{self.value:.1%}"></span></span>'
        return f"{self.value:.1%}{bar}"


@dataclass(frozen=True)
class Table:
    """Rows of cells, each led by its name. `flagged` names the rows to draw the eye to.

    The columns numbered in `prose` hold words, which are set from the left and may wrap.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str | Share]]
    caption: str = ""
    flagged: Collection[str] = ()
    prose: Collection[int] = ()

    def html(self) -> str:
        kinds = [' class="prose"' * (column in self.prose) for column in range(len(self.header))]
        names = zip(kinds, self.header, strict=True)
        head = "".join(f'<th scope="col"{kind}>{escape(name)}</th>' for kind, name in names)
        body = []
        for row in self.rows:
            name, *cells = (escape(c) if isinstance(c, str) else c.html() for c in row)
            start = '<tr class="flagged">' if row[0] in self.flagged else "<tr>"
            data = "".join(f"<td{k}>{cell}</td>" for k, cell in zip(kinds[1:], cells, strict=True))
            body.append(f'{start}<th scope="row">{name}</th>{data}</tr>')
        return (
            f'<div class="table"><table><thead><tr>{head}</tr></thead>'
            f"<tbody>{''.join(body)}</tbody></table></div>"
            f'<p class="caption">{escape(self.caption)}</p>'
        )


@dataclass(frozen=True)
class Folded:
    """A block that stays closed until the reader opens it."""

    summary: str
    block: Block

    def html(self) -> str:
        return f"<details><summary>{escape(self.summary)}</summary>{self.block.html()}</details>"


@dataclass(frozen=True)
class Heading:
    text: str

    def html(self) -> str:
        return f"<h3>{escape(self.text)}</h3>"


@dataclass(frozen=True)
class Chart:
    """A figure and how to read it. It is drawn only if its section stays in the report."""

    draw: Callable[[], Figure]
    caption: str

    def html(self) -> str:
        figure = self.draw()
        with warnings.catch_warnings():
            # One warning for each letter that no installed font has. The caption says it once.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            image = b64encode(opaque_png(figure, DOTS_PER_INCH)).decode()
        width, height = (round(100 * inches) for inches in figure.get_size_inches())
        titles = [figure.get_suptitle(), *(ax.get_title() for ax in figure.axes)]
        words = "; ".join(" ".join(title.split()) for title in titles if title)
        caption = self.caption
        if not has_font(words):
            caption += f" No installed font has all the letters of the titles, which are: {words}."
        return (
            f'<figure><img alt="{escape(words)}" width="{width}" height="{height}" '
            f'src="data:image/png;base64,{image}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )


@dataclass(frozen=True)
class Judgement:
    """The verdict, with its problems, misfits and notes."""

    verdict: Verdict

    def html(self) -> str:
        verdict = self.verdict
        bold = {"Problem": "<b>Problem.</b> ", "Misfit": "<b>Misfit.</b> ", "Note": ""}
        items = [f"<li>{bold[label]}{escape(text)}</li>" for label, text in verdict.remarks()]
        clean = verdict.trusted and not verdict.misfits
        return (
            f'<div class="verdict {"trusted" if clean else "doubted"}">'
            f"<strong>{escape(verdict.headline)}</strong>"
            + (f"<ul>{''.join(items)}</ul>" if items else "")
            + "</div>"
        )
