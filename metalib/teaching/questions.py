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

    def choices(self, place: int = 0) -> list[dict[str, Any]]:
        """The choices, with the right one at `place`, counted round and round from 0."""
        replies, order = {self.right: self.because} | self.wrong, list(self.wrong)
        order.insert(place % len(replies), self.right)
        return [{"text": c, "right": c == self.right, "reply": replies[c]} for c in order]


def ask(questions: Sequence[Question]) -> None:
    """Show questions whose choices reply when they are picked, in a notebook and on its page.

    >>> ask([Question("Which is a variance?", "τ²", "It is a square.", {"τ": "That is its root."})])
    1. Which is a variance?
    """
    # Dealt like cards, since separate shuffles can put most right choices in the same place.
    dealt = sorted(questions, key=lambda question: hashlib.sha256(question.text.encode()).digest())
    listed = [{"text": q.text, "choices": q.choices(dealt.index(q))} for q in questions]
    plain = "\n".join(f"{number}. {q.text}" for number, q in enumerate(questions, 1))
    page.show({"kind": "questions", "questions": listed}, plain)
