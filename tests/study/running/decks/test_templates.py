import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jesloo
from jesloo.study.running.decks.formats import Format
from jesloo.study.running.decks.template import Template

X = 0.1 + 0.2


def filled(tmp_path, raw, **values):
    (tmp_path / "deck").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
    return Template(tmp_path / "deck", "deck").filled(values or {"x": X, "n": 3})


@pytest.mark.parametrize(
    ("field", "text"),
    [
        ("{{x}}", "0.30000000000000004"),
        ("{{ n }} {{n:4d}}|{{ n:<3 }}|", "3    3|3  |"),
        ("{{ x:8.3f }}{{ x:+.2e }}", "   0.300+3.00e-01"),
        ("{{ x:.3D }}", "3.000D-01"),
        ("{{{ n }}}", "{3}"),
        ('{{ "{{" }} n }}', "{{ n }}"),
    ],
)
def test_a_field_takes_its_value_in_its_format(tmp_path, field, text):
    assert filled(tmp_path, field) == text.encode()


def test_a_small_number_keeps_a_decimal_point(tmp_path):
    assert filled(tmp_path, "{{x}}", x=1e-5) == b"1.0e-05"


@settings(max_examples=300)
@given(st.floats(-1e30, 1e30).filter(lambda x: abs(x) > 1e-30), st.integers(8, 26))
def test_a_width_alone_is_filled_exactly_with_as_many_digits_as_fit(value, width):
    text = Format.of(str(width)).written(value)
    assert len(text) == width
    assert "." in text
    # A sign, a digit, the point and an exponent take at most seven columns.
    assert float(text) == pytest.approx(value, rel=0.51 * 10.0 ** (7 - width), abs=0)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"]
)
def test_all_else_passes_through_byte_for_byte(tmp_path, encoding):
    deck = "! 20 °C\r\nwall { type {x}; }\r{% raw %}{# $x #} ${x}\n{{1,2},{3,4}} }}\t%s \r\n\n"
    assert filled(tmp_path, (deck + "é={{ débit }}").encode(encoding), débit=2.5) == (
        deck + "é=2.5"
    ).encode(encoding)


def test_bytes_of_no_encoding_pass_through(tmp_path):
    noise = bytes(range(1, 123)) + bytes(range(126, 256)) + b"\0"
    assert filled(tmp_path, noise + b"{{n}}" + noise) == noise + b"3" + noise


@pytest.mark.parametrize(
    ("deck", "message"),
    [
        ("a\r\nb\r\n{{ sped }}", 'deck, line 3: {{ sped }} is not an input; did you mean "speed"'),
        ("{{ speed * 2 }}", "computes nothing"),
        ("{{ speed.__class__ }}", "computes nothing"),
        ("{{ __import__('os').getpid() }}", "computes nothing"),
        ("{{ speed:{speed} }}\n{{ speed }", "line 2: {{ speed } has no second closing brace"),
        ("{{ speed:%8.3f }}", "the format '%8.3f' is not known"),
        ("{{ speed:5.3f }}", "for speed, 120.500 does not fit in 5 columns"),
        ("{{ speed:2 }}", "does not fit in 2 columns"),
        ("{{ speed:4d }}", "for integer inputs"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, deck, message):
    with pytest.raises(jesloo.InputError) as caught:
        filled(tmp_path, deck, speed=120.5)
    assert message in str(caught.value)


@given(st.floats(allow_nan=False, allow_infinity=False))
@settings(max_examples=300)
def test_a_plain_field_has_at_most_twenty_characters_and_twelve_digits(value):
    text = Format.of("").written(value)
    assert len(text) <= 20
    assert float(text) == pytest.approx(value, rel=5e-13, abs=0)


def test_an_exponents_plus_gives_way_to_a_digit():
    assert Format.of("8").written(1.9771e11) == "1.977E11"


@pytest.mark.parametrize(
    ("field", "entry", "message"),
    [
        ("{{ x:10.4f }}", (1e-6, 2e-6), "as 0.0000; give it more digits"),
        ("{{ x:.2f }}", {"low": 1e-6, "high": 1, "scale": "log"}, "as 0.00;"),
        ("{{ held:.3f }}", (0, 1), "held = 1e-05 as 0.000"),
        ("{{ x:4g }}", (0, 1), "does not fit in 4 columns"),
        ("{{ seed:8 }}", (0, 1), "for seed, .* does not fit"),
        ("{{ id:1 }}", (0, 1), "for id, 10 does not fit"),
    ],
)
def test_a_field_that_would_spoil_a_run_is_refused_before_the_first(
    tmp_path, field, entry, message
):
    (tmp_path / "deck").write_text(field)
    study = jesloo.Study({"x": entry, "held": (1e-5, 1e-5)}, [1])
    with pytest.raises(jesloo.InputError, match=message):
        study.run([jesloo.Command(["true"], templates=["deck"], base=tmp_path)], steps=6)
    assert study.runs == []
