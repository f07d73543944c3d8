"""Every setting and every design verb, declared once. Commands and configs are both built from these tables."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from jaxdelay.arguments import (
    EVALUATORS,
    MEASURES,
    METHODS,
    OBJECTIVES,
    parse_effort_weight,
    parse_headroom,
    parse_sensor_noise,
)
from jaxdelay.network.delay import parse_least_loss, parse_packet_loss, parse_period, parse_time_limit
from jaxdelay.settings import building, checking, parsing, plant
from jaxdelay.settings.setting import Kind, Scope, Section, Setting, Verb

_COUNT = Kind(checking.whole_number(), parsing.whole_number)
_SOME = Kind(checking.whole_number(least=1), parsing.whole_number)
_SEED = Kind(checking.whole_number(most=math.inf), parsing.whole_number)
_POSITIVE = Kind(checking.positive_number, parsing.positive_number)
_GAIN = Kind(parsing.leader_gain, parsing.leader_gain)
_NODES = Kind(checking.nodes, is_crossed=False, words="+", repeats="extend")
_FILE = Kind(checking.text, reads_files=True)
_LINKS = Kind(checking.links, is_crossed=False, reads_files=True)
_PER_LINK = Kind(checking.per_link, parsing.number_or_text, checking.are_rows, reads_files=True)
_PRICES_OF_LINKS = replace(_PER_LINK, is_one_value=checking.are_numbers_or_rows, special_words=("distance",))


def _amount(parse: checking.Check) -> Kind:
    """A number that may have a unit, and is written alike in commands and configs."""
    return Kind(parse, parse, has_unit=True)


def _choice(name: str, about: str, choices: tuple[str, ...], **fields: Any) -> Setting:
    return Setting(name, f"--{name}", about, Kind(checking.one_of(choices)), choices=choices, **fields)


def _bound(name: str, about: str) -> Setting:
    """A bound on each link's weight."""
    about += ": one number, or a file of links with one each"
    return Setting(name, f"--{name} X", about, _PER_LINK, building.bound(name))


def _link_list(name: str, about: str) -> tuple[Setting, Setting]:
    """A list of links. A config gives pairs or a file under one key, and the command line has a flag for each."""
    build = building.link_list(name)
    return (
        Setting(name, f"--{name} NODE", f"{about}; repeat for more", replace(_LINKS, words=2, repeats="append"), build),
        Setting(f"{name}_file", f"--{name}-file FILE", "the same, for every link in a file", Kind(None), build, name),
    )


def _output(name: str, flag: str, about: str, kind: Kind, function: str) -> Setting:
    """Some rows of the output, which this function of the package makes."""
    build = building.output_rows(function)
    return Setting(name, f"{flag} NODE", about, kind, build, "output", scope=Scope.OUTPUT, section=Section.SIGNALS)


def _of_designs(name: str, usage: str, about: str, parse: checking.Check) -> Setting:
    return Setting(name, usage, about, _amount(parse), scope=Scope.DESIGN)


_of_noise = partial(Setting, scope=Scope.MODEL, section=Section.SIGNALS)
_of_agents = partial(Setting, scope=Scope.MODEL, section=Section.AGENTS)
_of_leaders = partial(Setting, scope=Scope.MODEL, section=Section.LEADERS)

# A sweep crosses settings, and lists them in its table, in this order. So a new one goes last.
_SETTINGS = (
    Setting("method", "--method", "default: auto; greedy is the paper's", Kind(checking.text)),
    Setting("k", "-k K", "the most links to change", _COUNT),
    _choice("measure", "what to score by (default: surrogate)", MEASURES),
    Setting(
        "weights",
        "--link-weight W",
        "the weight of a new link (default: the median)",
        replace(_PER_LINK, check=checking.weights, parse=parsing.positive_number),
        building.weights,
    ),
    Setting("max_weight", "--max-weight W", "cap the weights that sensitivity picks", _POSITIVE),
    Setting("seed", "--seed SEED", "for the method auto (default: 0)", _SEED),
    Setting("runs", "--runs RUNS", "how many runs of random to take the best of (default: 8)", _SOME),
    Setting("within", "--within H", "add only links between nodes at most H hops apart", _SOME),
    Setting(
        "exactly",
        "--exactly",
        "remove all K even where that hurts, and show the curve",
        Kind(checking.boolean, sets=True),
    ),
    Setting("budget", "--budget B", "the most to spend on new links", Kind(checking.budget, parsing.budget)),
    _bound("lower", "the least weight"),
    _bound("upper", "the greatest weight"),
    Setting("tolerance", "--tolerance GAP", "the gap to stop at (default: 1e-6; worst cases: 1e-3)", _POSITIVE),
    Setting("max_iterations", "--max-iterations N", "default: 5000", _SOME),
    Setting(
        "candidates",
        "--candidates FILE",
        "the links that may be added, with or without weights (default: all)",
        _LINKS,
        building.candidates,
    ),
    *_link_list("protect", "keep this link"),
    *_link_list("fixed", "hold this link's weight"),
    Setting("at", "--at NODE", "add only links at these nodes", _NODES),
    _of_designs(
        "headroom", "--headroom H", "keep the delay margin this share above the delay, like 50%", parse_headroom
    ),
    Setting(
        "costs",
        "--costs FILE|distance",
        "a new link's price: a file of links with one each, distance (km), or a number",
        _PRICES_OF_LINKS,
        building.costs,
    ),
    Setting("max_degree", "--max-degree D", "no node gains a link that takes it past D", _COUNT),
    Setting(
        "latency",
        "--link-latency T",
        "a new link's latency: a time like 5ms, distance, or a file (default: as --latency finds it)",
        replace(_PER_LINK, check=checking.latency, parse=parsing.latency, special_words=("distance",), has_unit=True),
        building.latency,
    ),
    _output(
        "observe",
        "--observe",
        "these nodes' deviations from the average, or with leaders their errors from the reference",
        _NODES,
        "node_output",
    ),
    _output(
        "pairs",
        "--pair",
        "this difference; repeat for more",
        replace(_NODES, check=checking.pairs, words=2, repeats="append"),
        "pair_output",
    ),
    _output(
        "groups",
        "--group",
        "deviations within this group",
        replace(_NODES, check=checking.groups, repeats="append"),
        "group_output",
    ),
    Setting(
        "gaps",
        "--gaps",
        "the difference along every link, such as a platoon's spacing errors",
        Kind(checking.boolean, sets=True, is_crossed=False),
        building.gaps,
        "output",
        scope=Scope.OUTPUT,
        section=Section.SIGNALS,
    ),
    _of_noise(
        "noise",
        "--noise LEVEL|FILE",
        "the noise level, as a standard deviation: one for all nodes, or a table with one to each",
        Kind(checking.per_node, parsing.noise, checking.are_numbers, reads_files=True),
        building.noise,
    ),
    _of_noise(
        "noise_attribute",
        "--noise-attribute NAME",
        "the node attribute that holds the noise level",
        Kind(checking.text),
        building.noise_from_attribute,
        feeds="noise",
    ),
    _of_agents(
        "own_latency",
        "--fresh-own-state",
        "an agent knows its own state without the link's latency",
        Kind(checking.boolean, sets=False),
    ),
    _of_agents(
        "agent",
        "--second-order P,V[,D]",
        "gains on position and velocity, and damping",
        Kind(checking.agent, parsing.gains, checking.are_numbers, has_unit=True),
        plant.agent,
    ),
    _choice(
        "evaluator",
        "default: auto, by the network; estimate uses random probes",
        EVALUATORS,
        scope=Scope.MODEL,
        section=Section.DEVICE,
    ),
    _of_leaders(
        "leaders",
        "--leaders NODE",
        "these nodes hold the reference",
        Kind(checking.leaders, is_one_value=checking.are_nodes, words="+", repeats="extend"),
    ),
    _of_leaders(
        "leader_gain",
        "--leader-gain G",
        "each leader's gain to the reference (default: inf, so that it is the reference)",
        _GAIN,
        building.leaders_of_gain,
        feeds="leaders",
    ),
    Setting(
        "gain",
        "--new-leader-gain G",
        "the new leaders' gain, if it is not --leader-gain",
        _GAIN,
        lambda gain, _: float(gain),
    ),
    _of_agents("period", "--period T", "the time between updates, like 20ms", _amount(parse_period)),
    _of_agents(
        "packet_loss",
        "--packet-loss P",
        "the chance that a packet is lost, like 10%; needs --period",
        _amount(parse_packet_loss),
    ),
    _of_agents(
        "lag",
        "--lag T",
        "the time constant of each agent's actuator",
        _amount(parsing.lag),
        plant.agent,
        feeds="agent",
    ),
    _choice(
        "objective",
        "minimise rho_ss (the default), its worst after a link's failure, the worst node's variance, or its worst "
        "after a leader's failure",
        OBJECTIVES,
        scope=Scope.DESIGN,
    ),
    _of_designs(
        "total_headroom",
        "--total-headroom H",
        "stay stable while tau and every latency grow by this share",
        parse_headroom,
    ),
    _of_designs(
        "least_loss",
        "--least-loss P",
        "judge by the worst rho_ss from this loss up to that of the model (default: 0)",
        parse_least_loss,
    ),
    _of_designs(
        "time_limit",
        "--time-limit T",
        "stop after about so long, like 30s, with the best design so far",
        parse_time_limit,
    ),
    Setting(
        "ignore_bridges",
        "--ignore-bridges",
        "with worst-failure, rank by the worst failure alone, and not by the fewest bridges first",
        Kind(checking.boolean, sets=True),
    ),
    _of_agents(
        "agents",
        "--agents FILE",
        "a table with a row to each node: any of inertia, damping, position_gain, velocity_gain, lag, headway",
        _FILE,
        plant.agent,
        feeds="agent",
    ),
    _of_agents(
        "headway",
        "--headway H",
        "the time headway: each agent's gap grows by H times its speed",
        _amount(parsing.headway),
        plant.agent,
        feeds="agent",
    ),
    _of_agents(
        "physical",
        "--physical FILE",
        "a network with no delay, such as power lines; its nodes with no agent are eliminated. NETWORK may be empty",
        _FILE,
        plant.physical,
    ),
    _of_noise(
        "output_derivative",
        "--velocity",
        "the output sees velocities, such as a grid's frequencies",
        Kind(checking.whole_number(most=1), sets=1),
    ),
    _of_noise(
        "sensor_noise",
        "--sensor-noise S[,S]",
        "the noise on what each link measures: one level, or one to each gain. A reading with the standard deviation "
        "d, once in each period h, has the level d*sqrt(h)",
        Kind(parse_sensor_noise, parse_sensor_noise, checking.are_numbers, has_unit=True),
    ),
    _of_designs(
        "effort_weight",
        "--effort-weight R",
        "minimise rho_ss plus R times the control effort",
        parse_effort_weight,
    ),
    Setting(
        "new_link_loss",
        "--new-link-loss P",
        "the share of its packets that a new link loses (default: as the file of candidates says)",
        _amount(partial(parse_packet_loss, name="new_link_loss")),
    ),
)
SETTINGS = {setting.name: setting for setting in _SETTINGS}

EXCLUSIVE = {("noise", "noise_attribute"): "the noise levels"}
"""Settings of which at most one may be given, and what they give."""

_SEARCH = ("k", "method", "measure")
_NEW_LINKS = ("candidates", "weights", "at", "within")
_PRICES = ("costs", "budget", "max_degree", "latency", "new_link_loss")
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
        (*_SEARCH, *_NEW_LINKS, *_PRICES, "max_weight", "seed", "runs", "ignore_bridges"),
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
            *("candidates", "latency", "new_link_loss", "tolerance", "max_iterations"),
        ),
        flags={
            "budget": {
                "help": "the most that the weights may cost (default: as today; inf for no limit)",
                "usage": "--budget W",
            },
            "method": {
                "help": "default: auto, the quicker of newton and gradient; sdp is the paper's, for small networks",
                "choices": METHODS["reweight"],
            },
            "measure": {"help": "what newton and gradient minimise (default: exact)", "choices": MEASURES[::-1]},
            "costs": {
                "help": "the cost of a unit of weight: one number, or a file of links with one each",
                "usage": "--costs X",
            },
            "candidates": {"help": "absent links that may gain weight"},
        },
    ),
    "rescale": Verb("multiply every weight by the best factor", is_quick=True),
    "tune": Verb(
        "choose the agents' gains",
        flags={
            "headroom": {"help": "keep the delay margin this share above the delay (default: 20% of total room)"},
        },
    ),
    "pin": Verb(
        "choose the leaders that help most",
        ("k", "method", "gain", "candidates", "costs", "budget", "seed", "ignore_bridges"),
        flags={
            "k": {"help": "the most leaders to add; optional with --budget"},
            "method": {"help": "default: auto", "choices": METHODS["pin"]},
            "budget": {"help": "the most to spend on new leaders"},
        },
        limits=("k", "budget"),
        variants=(
            Setting("candidates", "--candidates NODE", "the nodes that may lead (default: all)", _NODES),
            Setting(
                "costs",
                "--costs X",
                "a leader's price: a number, or a table of nodes with one each",
                replace(_PRICES_OF_LINKS, check=checking.node_prices, is_one_value=checking.are_numbers),
                building.node_prices,
            ),
        ),
    ),
}
