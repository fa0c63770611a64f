import itertools
import re
import time
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedocr.core.errors import UserError
from fedocr.runtime.search import Constraint, ctc_beam_search, slot_beam_search

ALPHABET = "a1."
atoms = st.sampled_from(["a", "1", r"\.", ".", r"\d", r"\W", "[^a]", "[1-9a]", "z", "(?i:A)", ""])
patterns = st.recursive(
    atoms,
    lambda inner: (
        st.builds("{}{}".format, inner, inner)
        | st.builds("({}|{})".format, inner, inner)
        | st.builds("({}){}".format, inner, st.sampled_from(["*", "+", "?", "{2}", "{1,2}?"]))
    ),
    max_leaves=5,
)
word_lists = st.lists(st.text(ALPHABET + "z", max_size=5), min_size=1, max_size=6)
rules = (
    st.just((None, lambda text: True))
    | patterns.map(lambda p: (Constraint.from_pattern(f"^{p}$"), re.compile(p).fullmatch))
    | word_lists.map(lambda words: (Constraint.from_words(words), words.__contains__))
)
tables = st.builds(
    lambda seed, steps: np.random.default_rng(seed).dirichlet([0.5] * 4, steps),
    st.integers(0, 10_000),
    st.integers(0, 4),
)
searches = pytest.mark.parametrize("search", [ctc_beam_search, slot_beam_search])


def brute_force(search, rows, allowed):
    totals = defaultdict(float)
    for path in itertools.product(range(4), repeat=len(rows)):
        if search is ctc_beam_search:
            classes = [index for index, _ in itertools.groupby(path) if index]
        else:
            classes = [index for index in path if index]
            if any(path[len(classes) :]):
                continue
        text = "".join(ALPHABET[index - 1] for index in classes)
        totals[text] += np.prod([row[index] for row, index in zip(rows, path, strict=True)])
    return {text: total for text, total in totals.items() if allowed(text)}


def confident(frames, alphabet, doubt=1e-4):
    rows = np.full((len(frames), len(alphabet) + 1), doubt)
    rows[range(len(frames)), [alphabet.find(char) + 1 for char in frames]] = 1
    return rows / rows.sum(axis=1, keepdims=True)


@searches
@settings(max_examples=150)
@given(tables, rules)
def test_a_wide_beam_agrees_with_brute_force(search, rows, rule):
    totals = brute_force(search, rows, rule[1])
    text, probability = search(rows, ALPHABET, 200, rule[0])
    assert text == max(totals, key=totals.get, default="")
    assert probability == pytest.approx(totals.get(text, 0.0))


@searches
@given(tables, rules, st.integers(1, 3))
def test_a_narrow_beam_gives_an_allowed_text_and_its_exact_probability(search, rows, rule, width):
    totals = brute_force(search, rows, rule[1])
    text, probability = search(rows, ALPHABET, width, rule[0])
    if probability or (totals and search is slot_beam_search):
        assert probability == pytest.approx(totals[text])


def test_a_faint_point_is_found_although_many_digits_are_likelier():
    alphabet = "0123456789."
    rows = confident("1--2--3--4------", alphabet, doubt=1e-3)
    rows[:, -1] = 1e-7
    rows[4, -1] = 1e-5
    assert ctc_beam_search(rows, alphabet, 2)[0] == "1234"
    assert ctc_beam_search(rows, alphabet, 2, Constraint.from_pattern(r"\d+\.\d\d"))[0] == "12.34"


@searches
@pytest.mark.parametrize("pattern", ["z", "a{9}"])
def test_nothing_fits(search, pattern):
    assert search(confident("a-a", "ab"), "ab", 4, Constraint.from_pattern(pattern)) == ("", 0.0)


def test_a_constraint_knows_when_an_alphabet_cannot_meet_it():
    assert not Constraint.from_pattern(r"\d+\.\d").can_be_met("0123")
    assert not Constraint.from_words(["cat"]).can_be_met("CAT")
    assert Constraint.from_words(["cat", "TA"]).can_be_met("CAT")


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("(a", "not a valid"),
        (r"(a)\1", "back-reference"),
        ("(?=a)a", "look-ahead"),
        ("a^b", "in the middle"),
        ("(a{999}){999}", "expands"),
        ("(){999999999}", "expands"),
    ],
)
def test_unusable_patterns_are_refused(pattern, cause):
    with pytest.raises(UserError, match=cause):
        Constraint.from_pattern(pattern)


def test_a_pattern_that_makes_re_backtrack_is_harmless():
    rows = confident("a-" * 60 + "b", "ab")
    assert ctc_beam_search(rows, "ab", 4, Constraint.from_pattern("(a+)+b"))[0] == "a" * 60 + "b"


def test_a_word_file_as_windows_saves_it(tmp_path):
    file = tmp_path / "words.txt"
    file.write_bytes("the\u0301 \r\n\r\neh\r\n".encode("utf-16"))
    rows = confident("the", "theé")
    assert slot_beam_search(rows, "theé", 4, Constraint.from_word_file(file))[0] == "thé"
    file.write_text("\n")
    with pytest.raises(UserError, match="empty"):
        Constraint.from_word_file(file)


@searches
def test_thousands_of_classes_and_a_long_word_list_are_quick(search):
    alphabet = "".join(map(chr, range(0x4E00, 0x4E00 + 4000)))
    codes = np.random.default_rng(0).integers(0, 4000, (50_000, 6)).tolist()
    words = ["".join(alphabet[i] for i in row[: 2 + row[0] % 5]) for row in codes]
    frames = "---".join(words[7]) if search is ctc_beam_search else words[7]
    rows = confident(frames.ljust(60, "-"), alphabet, doubt=1e-6)
    started = time.process_time()
    for constraint in (None, Constraint.from_words(words), Constraint.from_pattern(r"\w{2,6}")):
        assert search(rows, alphabet, 8, constraint)[0] == words[7]
    assert time.process_time() - started < 2
