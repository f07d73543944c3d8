import pytest


def test_self_loops_zeros_and_missing_weights(links, read):
    text = "a a -5\na b\nb c 2\na c 0\n"
    assert links(text) == {"a-b": 1, "b-c": 2}
    assert read(text).notes == (
        "gave the weight 1 to 1 link without one",
        "dropped 1 self-loop",
        "dropped 1 link of weight zero",
    )


def test_a_repeat_of_the_same_weight_is_one_link(links):
    assert links("a b 2\nb a 2\na b 2\n") == {"a-b": 2}
    assert links("a b 2\nb a 2\na b 2\n", parallel="sum") == {"a-b": 6}


@pytest.mark.parametrize(("rule", "weight"), [("sum", 8), ("max", 6), ("mean", 4)])
def test_repeats_of_different_weights(links, refusal, rule, weight):
    text = "a b 2\nb a 6\n"
    assert "'a' – 'b' (line 1) weighs 2.0 but link 'b' – 'a' (line 2) weighs 6.0" in refusal(text)
    assert links(text, parallel=rule) == {"a-b": weight}


def test_resistances_are_inverted_before_they_merge(links, refusal):
    assert links("a b 2\na b 4\n", weight_is_resistance=True, parallel="sum") == {"a-b": 0.75}
    assert "infinite gain" in refusal("a b 0\n", weight_is_resistance=True)


def test_unweighted_ignores_bad_weights_but_not_zeros(links):
    assert links("a b -2\nb a 3\nb c heavy\na c 0\n", unweighted=True) == {"a-b": 1, "b-c": 1}


@pytest.mark.parametrize(("weight", "cause"), [("-1", "negative"), ("inf", "infinite"), ("nan", "not a number")])
def test_bad_weights(refusal, weight, cause):
    message = refusal(f"a b 1\n\nb c {weight}\n")
    assert "'b' – 'c' (line 3)" in message
    assert cause in message


def test_symmetrize(links):
    text = "# Directed graph\na b 2\nb a 4\nb c 5\n"
    assert links(text, symmetrize=True) == {"a-b": 3, "b-c": 5}
    assert links(text, symmetrize=True, parallel="sum") == {"a-b": 6, "b-c": 5}
    assert links("# Directed graph\na b 2\nb a 2\n", parallel="sum") == {"a-b": 2}


def test_components(links, refusal):
    text = "x y 9\na b 1\nb c 2\nz z 1\n"
    assert "3 components, of sizes 3, 2, 1" in refusal(text)
    assert links(text, largest_component=True) == {"a-b": 1, "b-c": 2}


@pytest.mark.parametrize(
    "options", [{"parallel": "add"}, {"format": "excel"}, {"unweighted": True, "weight_is_resistance": True}]
)
def test_bad_options(refusal, options):
    assert "--" in refusal("a b\n", **options)
