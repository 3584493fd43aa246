"""Following a message's advice as a user would: by pasting it after the command."""

import re
import shlex

from metalib import InputError
from metalib.tables import read_groups

_WORD = r"""(?:"[^"]*"|'[^']*'|[^\s"']+?)"""
_OFFER = re.compile(rf"(?:(?:-p \w+|--as) {_WORD}(?: (?=-)|(?=[.,](?:\s|$))))+")


def offers_in(message):
    """Each set of options that a message offers, once."""
    offers = []
    for text in dict.fromkeys(_OFFER.findall(str(message))):
        words = [word for word in shlex.split(text.replace("--as", "kind")) if word != "-p"]
        offers.append(dict(zip(words[::2], words[1::2], strict=True)))
    return offers


def attempt(file, options):
    """The groups, or the message that stopped the reading."""
    try:
        return read_groups(file, **options)
    except InputError as error:
        return str(error)


def endings(file, options=None, seen=()):
    """The options and the groups at the end of every path through the advice."""
    options = options or {}
    outcome = attempt(file, options)
    if not isinstance(outcome, str):
        return [(options, outcome)]
    assert outcome not in seen, f"{options} brings back: {outcome}"
    offers = offers_in(outcome)
    assert offers or not seen, f"{options} leads nowhere: {outcome}"
    return [end for offer in offers for end in endings(file, options | offer, (*seen, outcome))]
