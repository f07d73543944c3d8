"""Every setting and every design verb, declared once. Commands and configs are both built from these tables."""

import math
from dataclasses import replace

from jaxdelay.arguments import EVALUATORS, MEASURES, METHODS, OBJECTIVES, parse_headroom
from jaxdelay.network.delay import parse_least_loss, parse_packet_loss, parse_period
from jaxdelay.settings import building, checking, parsing
from jaxdelay.settings.setting import Flag, Scope, Section, Setting, Verb


def _bound(name: str, about: str) -> Setting:
    """A bound on each link's weight."""
    return Setting(
        name,
        Flag(f"--{name}", f"{about}: one number, or a file of links with one each", "X", parsing.number_or_text),
        checking.per_link,
        build=building.bound(name),
        is_one_value=checking.are_rows,
        reads_files=True,
    )


def _link_list(name: str, about: str) -> tuple[Setting, Setting]:
    """A list of links. A config gives pairs or a file under one key, and the command line has a flag for each."""
    build = building.link_list(name)
    by_pairs = Flag(f"--{name}", f"{about}; repeat for more", "NODE", words=2, repeats="append")
    by_file = Flag(f"--{name}-file", "the same, for every link in a file", "FILE")
    return (
        Setting(name, by_pairs, checking.links, build=build, is_crossed=False, reads_files=True),
        Setting(f"{name}_file", by_file, check=None, build=build, feeds=name),
    )


def _output(name: str, flag: Flag, check: checking.Check, function: str) -> Setting:
    """Some rows of the output, which this function of the package makes."""
    return Setting(name, flag, check, Scope.OUTPUT, building.output_rows(function), feeds="output", is_crossed=False)


def _of_agents(name: str, about: str, metavar: str, parse: checking.Check) -> Setting:
    """A number of the model that may have a unit, and is written alike in commands and configs."""
    flag = Flag("--" + name.replace("_", "-"), about, metavar, parse, has_unit=True, section=Section.AGENTS)
    return Setting(name, flag, parse, Scope.MODEL)


# A sweep crosses settings, and lists them in its table, in this order. So a new one goes last.
_SETTINGS = (
    Setting("method", Flag("--method", "default: auto; greedy is the paper's"), checking.text),
    Setting("k", Flag("-k", "the most links to change", "K", parsing.whole_number), checking.whole_number()),
    Setting(
        "measure",
        Flag("--measure", "what to score by (default: surrogate)", choices=MEASURES),
        checking.one_of(MEASURES),
    ),
    Setting(
        "weights",
        Flag("--link-weight", "the weight of a new link (default: the median)", "W", parsing.positive_number),
        checking.weights,
        build=building.weights,
        is_one_value=checking.are_rows,
        reads_files=True,
    ),
    Setting(
        "max_weight",
        Flag("--max-weight", "cap the weights that sensitivity picks", "W", parsing.positive_number),
        checking.positive_number,
    ),
    Setting(
        "seed",
        Flag("--seed", "for the method auto (default: 0)", "SEED", parsing.whole_number),
        checking.whole_number(most=math.inf),
    ),
    Setting(
        "runs",
        Flag("--runs", "how many runs of random to take the best of (default: 8)", "RUNS", parsing.whole_number),
        checking.whole_number(least=1),
    ),
    Setting(
        "within",
        Flag("--within", "add only links between nodes at most H hops apart", "H", parsing.whole_number),
        checking.whole_number(least=1),
    ),
    Setting(
        "exactly",
        Flag("--exactly", "remove all K even where that hurts, and show the curve", sets=True),
        checking.boolean,
    ),
    Setting("budget", Flag("--budget", "the most to spend on new links", "B", parsing.budget), checking.budget),
    _bound("lower", "the least weight"),
    _bound("upper", "the greatest weight"),
    Setting(
        "tolerance",
        Flag(
            "--tolerance",
            "the gap to stop at (default: 1e-6; worst cases: 1e-3)",
            "GAP",
            parsing.positive_number,
        ),
        checking.positive_number,
    ),
    Setting(
        "max_iterations",
        Flag("--max-iterations", "default: 5000", "N", parsing.whole_number),
        checking.whole_number(least=1),
    ),
    Setting(
        "candidates",
        Flag("--candidates", "the links that may be added, with or without weights (default: all)", "FILE"),
        checking.links,
        build=building.candidates,
        is_crossed=False,
        reads_files=True,
    ),
    *_link_list("protect", "keep this link"),
    *_link_list("fixed", "hold this link's weight"),
    Setting(
        "at",
        Flag("--at", "add only links at these nodes", "NODE", words="+", repeats="extend"),
        checking.nodes,
        is_crossed=False,
    ),
    Setting(
        "headroom",
        Flag(
            "--headroom",
            "keep the delay margin this share above the delay, like 50%",
            "H",
            parse_headroom,
            has_unit=True,
        ),
        parse_headroom,
        Scope.DESIGN,
    ),
    Setting(
        "costs",
        Flag(
            "--costs",
            "a new link's price: a file of links with one each, distance (km), or a number",
            "FILE|distance",
            parsing.number_or_text,
        ),
        checking.per_link,
        build=building.costs,
        is_one_value=checking.are_numbers_or_rows,
        reads_files=True,
        special_words=("distance",),
    ),
    Setting(
        "max_degree",
        Flag("--max-degree", "no node gains a link that takes it past D", "D", parsing.whole_number),
        checking.whole_number(),
    ),
    Setting(
        "latency",
        Flag(
            "--link-latency",
            "a new link's latency: a time like 5ms, distance, or a file (default: as --latency finds it)",
            "T",
            parsing.latency,
            has_unit=True,
        ),
        checking.latency,
        build=building.latency,
        is_one_value=checking.are_rows,
        reads_files=True,
        special_words=("distance",),
    ),
    _output(
        "observe",
        Flag(
            "--observe",
            "these nodes' deviations from the average, or with leaders their errors from the reference",
            "NODE",
            words="+",
            repeats="extend",
            section=Section.SIGNALS,
        ),
        checking.nodes,
        "node_output",
    ),
    _output(
        "pairs",
        Flag("--pair", "this difference; repeat for more", "NODE", words=2, repeats="append", section=Section.SIGNALS),
        checking.pairs,
        "pair_output",
    ),
    _output(
        "groups",
        Flag("--group", "deviations within this group", "NODE", words="+", repeats="append", section=Section.SIGNALS),
        checking.groups,
        "group_output",
    ),
    Setting(
        "noise",
        Flag(
            "--noise",
            "the noise level, as a standard deviation: one for all nodes, or a table with one to each",
            "LEVEL|FILE",
            parsing.noise,
            section=Section.SIGNALS,
        ),
        checking.per_node,
        Scope.MODEL,
        build=building.noise,
        is_one_value=checking.are_numbers,
        reads_files=True,
    ),
    Setting(
        "noise_attribute",
        Flag("--noise-attribute", "the node attribute that holds the noise level", "NAME", section=Section.SIGNALS),
        checking.text,
        Scope.MODEL,
        build=building.noise_from_attribute,
        feeds="noise",
    ),
    Setting(
        "own_latency",
        Flag(
            "--fresh-own-state",
            "an agent knows its own state without the link's latency",
            sets=False,
            section=Section.AGENTS,
        ),
        checking.boolean,
        Scope.MODEL,
    ),
    Setting(
        "agent",
        Flag(
            "--second-order",
            "gains on position and velocity, and damping",
            "P,V[,D]",
            parsing.gains,
            has_unit=True,
            section=Section.AGENTS,
        ),
        checking.agent,
        Scope.MODEL,
        build=building.agent,
        is_one_value=checking.are_numbers,
    ),
    Setting(
        "evaluator",
        Flag(
            "--evaluator",
            "default: auto, by the network; estimate uses random probes",
            choices=EVALUATORS,
            section=Section.DEVICE,
        ),
        checking.one_of(EVALUATORS),
        Scope.MODEL,
    ),
    Setting(
        "leaders",
        Flag(
            "--leaders", "these nodes hold the reference", "NODE", words="+", repeats="extend", section=Section.LEADERS
        ),
        checking.leaders,
        Scope.MODEL,
        is_one_value=checking.are_nodes,
    ),
    Setting(
        "leader_gain",
        Flag(
            "--leader-gain",
            "each leader's gain to the reference (default: inf, so that it is the reference)",
            "G",
            parsing.leader_gain,
            section=Section.LEADERS,
        ),
        parsing.leader_gain,
        Scope.MODEL,
        build=building.leaders_of_gain,
        feeds="leaders",
    ),
    Setting(
        "gain",
        Flag("--new-leader-gain", "the new leaders' gain, if it is not --leader-gain", "G", parsing.leader_gain),
        parsing.leader_gain,
        build=lambda gain, _: float(gain),
    ),
    _of_agents("period", "the time between updates, like 20ms", "T", parse_period),
    _of_agents("packet_loss", "the chance that a packet is lost, like 10%; needs --period", "P", parse_packet_loss),
    replace(
        _of_agents("lag", "the time constant of each agent's actuator", "T", parsing.lag),
        build=building.lagged_agent,
        feeds="agent",
    ),
    Setting(
        "objective",
        Flag(
            "--objective",
            "minimise rho_ss (the default), its N-1 worst case, or the worst node's variance",
            choices=OBJECTIVES,
        ),
        checking.one_of(OBJECTIVES),
        Scope.DESIGN,
    ),
    Setting(
        "total_headroom",
        Flag(
            "--total-headroom",
            "stay stable while tau and every latency grow by this share",
            "H",
            parse_headroom,
            has_unit=True,
        ),
        parse_headroom,
        Scope.DESIGN,
    ),
    Setting(
        "least_loss",
        Flag(
            "--least-loss",
            "judge by the worst rho_ss from this loss up to --packet-loss (default: 0)",
            "P",
            parse_least_loss,
            has_unit=True,
        ),
        parse_least_loss,
        Scope.DESIGN,
    ),
)
SETTINGS = {setting.name: setting for setting in _SETTINGS}

EXCLUSIVE = {("noise", "noise_attribute"): "the noise levels"}
"""Settings of which at most one may be given, and what they give."""

_SEARCH = ("k", "method", "measure")
_NEW_LINKS = ("candidates", "weights", "at", "within")
_PRICES = ("costs", "budget", "max_degree", "latency")
_LIMITS = ("k", "budget", "max_degree")

VERBS = {
    "improve": Verb(
        "try every remedy with a modest budget, and keep the best",
        ("k", *_PRICES),
        flags={
            "k": {"help": "links to add, remove or move (default: 1 in 20, at most 10)"},
            "headroom": {"help": "keep the delay margin this share above the delay (default: 20% of total room)"},
        },
    ),
    "grow": Verb(
        "add the links that help most",
        (*_SEARCH, *_NEW_LINKS, *_PRICES, "max_weight", "seed", "runs"),
        flags={
            "k": {"help": "the most links to add; optional with --budget or --max-degree"},
            "method": {"choices": METHODS["grow"]},
            "seed": {"help": "for the methods random, sketch and auto (default: 0)"},
        },
        limits=_LIMITS,
        needs_stable_start=True,
    ),
    "sparsify": Verb(
        "remove the links that hurt most",
        (*_SEARCH, "protect", "protect_file", "at", "exactly", "seed"),
        flags={
            "k": {"help": "the most links to remove"},
            "method": {"choices": METHODS["sparsify"]},
            "at": {"help": "remove only links at these nodes"},
        },
        limits=("k",),
    ),
    "rewire": Verb(
        "move links: drop one and add another, up to K times",
        (*_SEARCH, *_NEW_LINKS, *_PRICES, "protect", "protect_file"),
        flags={
            "k": {"help": "the most moves; optional with --budget or --max-degree"},
            "method": {"choices": METHODS["rewire"]},
        },
        limits=_LIMITS,
        needs_stable_start=True,
        is_quick=True,
    ),
    "reweight": Verb(
        "find the best weights within a budget, with a proof",
        (
            *("budget", "method", "measure", "lower", "upper", "costs", "fixed", "fixed_file"),
            *("candidates", "latency", "tolerance", "max_iterations"),
        ),
        flags={
            "budget": {
                "help": "the most that the weights may cost (default: as today; inf for no limit)",
                "metavar": "W",
            },
            "method": {
                "help": "default: gradient; sdp is the paper's, for small networks",
                "choices": METHODS["reweight"],
            },
            "measure": {"help": "what the gradient method minimises (default: exact)", "choices": MEASURES[::-1]},
            "costs": {
                "help": "the cost of a unit of weight: one number, or a file of links with one each",
                "metavar": "X",
            },
            "candidates": {"help": "absent links that may gain weight"},
        },
    ),
    "rescale": Verb("multiply every weight by the best factor", is_quick=True),
    "pin": Verb(
        "choose the leaders that help most",
        ("k", "method", "gain", "candidates", "costs", "budget", "seed"),
        flags={
            "k": {"help": "the most leaders to add; optional with --budget"},
            "method": {"help": "default: auto", "choices": METHODS["pin"]},
            "budget": {"help": "the most to spend on new leaders"},
        },
        limits=("k", "budget"),
        variants=(
            Setting(
                "candidates",
                Flag("--candidates", "the nodes that may lead (default: all)", "NODE", words="+", repeats="extend"),
                checking.nodes,
                is_crossed=False,
            ),
            Setting(
                "costs",
                Flag(
                    "--costs",
                    "a leader's price: a number, or a table of nodes with one each",
                    "X",
                    parsing.number_or_text,
                ),
                checking.node_prices,
                build=building.node_prices,
                is_one_value=checking.are_numbers,
                reads_files=True,
                special_words=("distance",),
            ),
        ),
    ),
}
