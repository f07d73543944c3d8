import pytest

from jaxdelay.errors import InputError

OHMS = """
[PQ, PV, REF, NONE, BUS_I, ...
    VA, BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  % volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.85));
"""
PLAIN = {"1-2": 2, "2-3": 4}


def case(code="", branches=((1, 2, 0.5), (2, 3, 0.25)), types=(3, 1, 1), tap=0):
    buses = "".join(f"{k} {kind} 0 0 0 0 1 1 0 20 1 1.1 0.9;\n" for k, kind in enumerate(types, 1))
    rows = "".join(f"{i} {j} 0.1 {x} 0 0 0 0 {tap} 0 1;\n" for i, j, x in branches)
    return f"function mpc = c\nmpc.baseMVA = 10;\nmpc.bus = [\n{buses}];\nmpc.branch = [\n{rows}];\n{code}"


@pytest.mark.parametrize(
    ("code", "factor"),
    [
        (OHMS, 20**2 / 10),
        ("z = 4, mpc.branch(:, 3:4) = mpc.branch(:, 3:4) ./ z", 4),
        ("return\nmpc.branch(:, 4) = 1;", 1),
        ("end\nfunction y = other(mpc)\nmpc.branch(:, 4) = 1;\nend", 1),
        ("%{\nmpc.branch(:, 4) = 1;\n%}", 1),
    ],
)
def test_arithmetic_on_the_tables_is_followed(links, read, code, factor):
    assert links(case(code)) == pytest.approx({link: factor * weight for link, weight in PLAIN.items()})
    assert not any("not run" in note for note in read(case(code)).notes)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.branch(2, :) = []",
        "mpc.branch(mpc.branch(:, 4) == 0.5, 4) = 1",
        "mpc.branch = [mpc.branch; 1 3 0 0.1 0 0 0 0 0 0 1]",
        "mpc = scale(mpc)",
        "for k = 1:2, mpc.branch(k, 4) = 1; end",
        "fix_lines",
    ],
)
def test_other_code_is_named(links, read, code):
    assert links(case(code)) == PLAIN
    assert any("not run" in note and code.removeprefix("for k = 1:2, ")[:9] in note for note in read(case(code)).notes)


def test_series_capacitors(links, read):
    text = case(branches=[(1, 2, 0.5), (1, 2, -0.125), (2, 3, 0.25)])
    with pytest.raises(InputError, match=r"negative reactance.*--negative"):
        read(text)
    assert links(text, negative="abs") == {"1-2": 10, "2-3": 4}
    assert links(text, negative="drop") == PLAIN


def test_reactances_are_inverted_once(links):
    assert links(case(), weight_is_resistance=True) == links(case(), weight="x", weight_is_resistance=True) == PLAIN


def test_shorted_and_isolated_buses(links):
    assert links(case(branches=[(1, 2, 0), (2, 3, 0.25)])) == {"1-3": 4}
    assert links(case(types=(3, 1, 4))) == {"1-2": 2}


def test_taps_and_dc_lines_are_noted(read):
    notes = " ".join(read(case("mpc.dcline = [\n1 3 1 10 9;\n];", tap=0.95)).notes)
    assert "tap ratio of 2" in notes and "DC lines" in notes


def test_a_large_case(read):
    n = 20_000
    network = read(case(branches=[(k, k + 1, 0.5) for k in range(1, n)], types=[1] * n))
    assert (network.n, network.weights.sum()) == (n, 2 * (n - 1))
