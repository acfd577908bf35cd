"""The journal has the number that the solver read, and the deck has one that it can read."""

import pytest

import jesloo

LINE = {"a": (0, 1)}


@pytest.fixture
def run(tmp_path):
    def run(inputs, *decks, count=6, **options):
        """A study whose solver prints 1, and each run's deck."""
        simulators = []
        for level, deck in enumerate(decks):
            (tmp_path / f"{level}.tpl").write_bytes(
                deck if isinstance(deck, bytes) else deck.encode()
            )
            templates = {"deck": f"{level}.tpl"}
            simulators.append(jesloo.Command(["echo", "1"], templates=templates, base=tmp_path))
        levels, path = len(decks), tmp_path / "study"
        study = jesloo.Study(inputs, [1] * levels, initial=[count] * levels, path=path, **options)
        study.run(simulators, steps=0)
        return [(run, (path / f"runs/{run.id}/deck").read_bytes()) for run in study.runs]

    return run


@pytest.mark.parametrize("decks", [["{{ a:5.3f }}"], ["{{ a }}", "{{ a:.2f }}"], ["{{ a:9.2E }}"]])
def test_a_point_is_rounded_as_the_decks_round_it(run, decks):
    for made, deck in run({"a": (0.1234, 0.9876)}, *decks):
        assert made.x[0] == float(deck)
        assert 0.1234 <= made.x[0] <= 0.9876


@pytest.mark.parametrize(
    ("inputs", "deck"),
    [
        (LINE, "{{ a:3.1f }}"),
        ({"a": {"low": 1e-5, "high": 1, "scale": "log"}}, "{{ a:.4f }}"),
        ({"m": {"choices": {"p": {"nu": 0.26}, "q": {"nu": 0.34}}}}, "{{ m.nu:3.1f }}"),
        (LINE | {"fixed": (0.125, 0.125)}, "{{ a }} {{ fixed:.2f }}"),
    ],
)
def test_a_format_that_is_too_coarse_is_refused_before_any_run(run, tmp_path, inputs, deck):
    with pytest.raises(jesloo.InputError, match=r"0\.tpl, line 1 would write .* more digits"):
        run(inputs, deck)
    assert not (tmp_path / "study/runs").exists()


def test_a_point_with_few_digits_is_written_as_it_is(run):
    (made, deck), *_ = run(LINE | {"b": (0, 9)}, "{{ b }}", goal=jesloo.Optimum(given={"b": 5}))
    assert (made.x[1], deck) == (5, b"5.0")


def test_a_goals_given_value_is_not_rounded_in_silence(run):
    with pytest.raises(jesloo.InputError, match=r"for the goal, .* as 0\.123"):
        run(LINE | {"b": (0, 1)}, "{{ a:.3f }} {{ b }}", goal=jesloo.Optimum(given={"a": 0.12345}))


@pytest.mark.parametrize("ends", [(1e-5, 2e-5), (-2e-5, 2e-5)])
def test_a_number_fits_calculix_with_the_decks_own_sign(run, ends):
    for made, deck in run({"load": ends}, "1, 2, -{{ load }}", count=30):
        token = deck.split()[-1]
        assert len(token) <= 20
        assert float(token) == -made.x[0]


def test_a_decks_own_exponent_is_the_numbers_only_one(run):
    for made, deck in run({"c": (1e-6, 2e-5)}, "{{ c }}e-3"):
        assert len(deck) <= 20
        assert float(deck) == pytest.approx(made.x[0] / 1000, rel=1e-14)


def test_a_choice_is_never_written_in_another_encoding_than_its_deck(run):
    inputs, deck = LINE | {"m": ["béton", "acier"]}, "! matériau à 20 °C\n{{ m }} {{ a }}"
    with pytest.raises(jesloo.InputError, match="béton needs a deck that is saved as UTF-8"):
        run(inputs, deck.encode("cp1252"))
    for made, written in run(inputs, deck.encode("utf-16")):
        assert made.inputs["m"] in written.decode("utf-16")
