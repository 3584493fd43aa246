"""The multiple-choice questions that close a lesson."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from metalib.publishing import page


@dataclass(frozen=True)
class Question:
    """A question with one right choice. Every text is Markdown with $maths$."""

    text: str
    right: str
    because: str
    """Shown with the right choice."""
    wrong: dict[str, str]
    """Each wrong choice, and the advice that it earns."""

    def choices(self) -> list[dict[str, Any]]:
        """The choices in an order that is always the same, and says nothing about the answer."""
        replies = {self.right: self.because} | self.wrong
        order = sorted(replies, key=lambda c: hashlib.sha256((self.text + c).encode()).digest())
        return [{"text": c, "right": c == self.right, "reply": replies[c]} for c in order]


def ask(questions: Sequence[Question]) -> None:
    """Show questions whose choices reply when they are picked, in a notebook and on its page.

    >>> ask([Question("Which is a variance?", "τ²", "It is a square.", {"τ": "That is its root."})])
    1. Which is a variance?
    """
    listed = [{"text": question.text, "choices": question.choices()} for question in questions]
    plain = "\n".join(f"{number}. {q.text}" for number, q in enumerate(questions, 1))
    page.show({"kind": "questions", "questions": listed}, plain)
